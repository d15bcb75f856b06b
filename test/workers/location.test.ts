import { join } from 'node:path';
import { expect, test } from 'vitest';
import { bundle } from '../../cli/local/workers.ts';
import { FORECAST, policyFor, startGateway } from '../support/gateway.ts';
import { ROOT } from '../support/processes.ts';
import { story } from '../support/story.ts';

test('every call to an object carries the hint, from the worker and from other objects', async () => {
  const { operator, retriever, events } = story();
  const trust = { anchors: [operator.pubkey], min: 0, admitted: true };
  const gateway = await startGateway(
    policyFor(
      [operator],
      { locationHint: 'weur', admission: { sats: 1 } },
      { routes: [{ ...FORECAST, trust, replay: 'all' }] },
    ),
    { script: await bundle(join(ROOT, 'test/support/hint-worker.ts')) },
  );
  await gateway.give(...events);
  expect(await gateway.code(retriever)).toBe('ok');
  await gateway.send('/v1/agents?capability=weather');
  const { json: seen } = await gateway.send('/hints');
  expect(seen).toEqual(
    expect.arrayContaining(
      ['worker MIRROR', 'worker METER', 'worker DIRECTORY', 'Mirror METER', 'Directory MIRROR'].map(
        (call) => `${call} weur`,
      ),
    ),
  );
  expect(seen.filter((call) => !call.endsWith(' weur'))).toEqual([]);
});
