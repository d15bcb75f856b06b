import { join } from 'node:path';
import { bundle } from '../../cli/local/workers.ts';
import { startGateway } from './gateway.ts';

const beside = (name: string) => join(import.meta.dirname, name);
const script = await bundle(beside('profiling-worker.ts'), {
  '@noble/curves/secp256k1.js': beside('counting-curves.ts'),
});

/** The real workers inside profiling-worker.ts. */
export async function startProfiled(policy, options = {}) {
  const gateway = await startGateway(policy, { script, ...options });

  /** Signature checks, SQL rows read and steps, and which Mirrors were asked, were shown a chain, and answered. */
  async function work<T>(task: () => Promise<T>) {
    await gateway.send('/work');
    const result = await task();
    return { result, ...(await gateway.send('/work')).json };
  }

  /** The cheapest of a few tries, since a Mirror also works in the background. */
  async function leastWork<T>(task: () => Promise<T>) {
    const tries = [];
    while (tries.length < 5) tries.push(await work(task));
    return tries.sort((a, b) => a.steps - b.steps)[0];
  }
  return Object.assign(gateway, { work, leastWork });
}
