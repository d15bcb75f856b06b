import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { brotliDecompressSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { tempDir } from '../support/cleanup.ts';
import { narrowed } from '../support/credentials.ts';
import { ORIGIN, signed, startGateway, startStandIn } from '../support/gateway.ts';
import { ROOT } from '../support/processes.ts';
import { Actor } from '../support/story.ts';

// The Meters' files as release 8b3f151 left them, after it had served these credentials and admitted their key.
const { policy, secretKey, credentials, files } = JSON.parse(
  brotliDecompressSync(readFileSync(join(ROOT, 'test/support/released-meter.json.br'))).toString(),
);
const stateDir = tempDir();
for (const [name, content] of Object.entries<string>(files)) {
  mkdirSync(dirname(join(stateDir, name)), { recursive: true });
  writeFileSync(join(stateDir, name), content, 'base64');
}
const gateway = await startGateway(policy, { stateDir, secrets: (await startStandIn()).secrets });
const agent = { secretKey: Buffer.from(secretKey, 'hex') };

test('each credential has just the requests that it had left', async () => {
  const { usedTwice, usedUp, bearerUsedOnce, unlimitedUsedThrice } = credentials;
  const decisions = [
    await gateway.verify(agent, { path: '/counted', headers: narrowed(usedTwice) }),
    await gateway.verify(agent, { path: '/counted', headers: narrowed(usedUp) }),
    await gateway.decide({ method: 'GET', url: `${ORIGIN}/counted`, headers: narrowed(bearerUsedOnce) }),
    await gateway.verify(agent, {
      path: '/period',
      headers: narrowed(unlimitedUsedThrice, 'request_count ≤ 10'),
    }),
  ];
  expect(decisions.map(({ allow, code, payment }) => (allow ? payment?.remaining : code))).toEqual([
    2,
    'caveat_unsatisfied',
    3,
    6,
  ]);
});

test('a key that was admitted need not pay again', async () => {
  const admit = async (actor) => {
    const { method, headers } = signed(actor, { method: 'POST', path: '/v1/admissions' });
    return (await gateway.send('/v1/admissions', { method, headers })).status;
  };
  expect([await admit(agent), await admit(new Actor('stranger'))]).toEqual([200, 402]);
});
