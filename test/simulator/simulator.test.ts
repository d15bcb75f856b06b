import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { launch, ROOT } from '../support/processes.ts';
import { FAULTS } from './faults.ts';
import { runHistory } from './history.ts';

const simulate = (...args: string[]) =>
  launch(process.execPath, ['test/simulator/main.ts', '--threads', '1', ...args]);

test('the first 600 histories break no property', async () => {
  const { code, stdout } = await simulate('--histories', '600').done;
  expect({ code, stdout }).toEqual({
    code: 0,
    stdout: expect.stringContaining('600 histories and no violation'),
  });
  const [, allowed, owed, refused] = stdout.match(/\d+/g)!;
  // A simulator that asked nothing would break nothing either.
  expect(Math.min(Number(allowed), Number(owed), Number(refused))).toBeGreaterThan(600);
});

test('a seed gives the same history each time', async () => {
  for (const seed of [1, 2, 3, 4, 5])
    expect((await runHistory(seed)).lines).toEqual((await runHistory(seed)).lines);
});

test('a fault that is put back is caught, and the failure shows its seed and history', async () => {
  const [shown] = await simulate('--fault', 'caller-pins', '--histories', '600').waitFor(
    /Seed \d+: [^]*a thief of[^]*got ok/,
  );
  expect(shown).toContain('no allow that the model refuses');
});

test.each(Object.entries(FAULTS))('the fault %s still fits the source', (_, [file, right]) => {
  expect(readFileSync(join(ROOT, file), 'utf8')).toContain(right);
});
