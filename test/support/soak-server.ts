// The real workers in a process of their own, which the soak run kills. A second port tells the isolate's memory.
import { startWorkers } from '../../cli/local/workers.ts';
import { listen } from '../../cli/sandbox/loopback.ts';
import { utf8 } from '../../shared/values/encoding.ts';
import { heapOf } from './heap.ts';

const [policy, stateDir, port] = process.argv.slice(2);
const { miniflare } = await startWorkers({
  policy: utf8(policy),
  secrets: process.env,
  port: Number(port),
  stateDir,
  runtime: { inspectorPort: 0 },
});
const { url } = await listen(async (_, response) => response.end(String(await heapOf(miniflare))));
console.log(`Memory at ${url}`);
