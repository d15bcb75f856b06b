import { cpSync, existsSync, readdirSync, readFileSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { decrypt } from 'nostr-tools/nip49';
import { expect, test } from 'vitest';
import { commitmentTo, publicKeyOf, unixNow, verifyChain } from '../../shared/index.ts';
import { machine, PASSPHRASE } from '../support/cli.ts';
import { startRelay } from '../support/gateway.ts';
import { readJson } from '../support/homes.ts';
import { ROOT } from '../support/processes.ts';
import { NEED, someKey } from '../support/story.ts';

const [kept, dropped] = [someKey(1).pubkey, someKey(2).pubkey];

const original = machine();
const { pubkey: oldKey, nextKeyHash } = await original.json('identity create acme --capability weather');
for (const key of [kept, dropped]) await original.json(`delegate ${key} --capability weather`);
await original(`revoke ${dropped}`);
const oldSecret = readJson(original.path('identities/acme/key.json')).ncryptsec;

async function copy() {
  const relay = await startRelay();
  const cli = machine({ NOSTR_AGENT_RELAYS: relay.url });
  cpSync(original.home, cli.home, { recursive: true });
  const codeOf = (agent: string) =>
    verifyChain(
      { events: relay.repository.find({}), agent, operators: [oldKey], need: NEED },
      unixNow() + 4000,
    ).code;
  return { cli, relay, codeOf };
}

// Seven writes: the journal, the log, the old key, the new key, the successor, the journal without keys, the log after publishing.
test.each(Array.from({ length: 14 }, (_, step) => step))(
  'killed at step %i, it resumes with no key lost',
  async (step) => {
    const { cli, codeOf } = await copy();
    const killed = await cli('rotate', {
      node: ['--import', join(ROOT, 'test/support/die-at-write.ts')],
      DIE_AT: String(step),
    });
    expect(killed.code).toBeNull();
    const { pubkey, resumed, policy } = await cli.json('rotate');
    expect([commitmentTo(pubkey), resumed]).toEqual([nextKeyHash, step > 0]);

    const [active, successor] = ['identities/acme/key.json', 'successors/acme.json'].map((path) =>
      publicKeyOf(decrypt(readJson(cli.path(path)).ncryptsec, PASSPHRASE)),
    );
    expect([active, commitmentTo(successor)]).toEqual([pubkey, Object.values(policy.pins)[0]]);
    expect([codeOf(kept), codeOf(dropped), codeOf(oldKey)]).toEqual(['ok', 'no_delegation', 'key_retired']);
    expect([...readdirSync(cli.path('identities/acme')), ...readdirSync(cli.path('successors'))]).toEqual([
      'key.json',
      'log.json',
      'acme.json',
    ]);
    expect(readFileSync(cli.path('identities/acme/key.json'), 'utf8')).not.toContain(oldSecret);
  },
);

test('it works with the old key lost, and the successor kept elsewhere', async () => {
  const { cli, codeOf } = await copy();
  rmSync(cli.path('identities/acme/key.json'));
  renameSync(cli.path('successors/acme.json'), cli.path('stick.json'));
  expect(await cli('rotate')).toMatchObject({ code: 1, stderr: expect.stringContaining('--successor') });
  const first = await cli.json('rotate --successor stick.json');
  expect([first.reissued.delegations, codeOf(kept), existsSync(cli.path('successors/acme.json'))]).toEqual([
    1,
    'ok',
    false,
  ]);
  expect([(await cli.json('rotate --successor stick.json')).oldKey, codeOf(kept)]).toEqual([
    first.pubkey,
    'ok',
  ]);
});

test('it works from the successor file alone', async () => {
  const { cli, codeOf } = await copy();
  rmSync(cli.path('identities'), { recursive: true });
  const { pubkey, reissued } = await cli.json('rotate --as acme');
  expect([reissued.delegations, codeOf(pubkey), codeOf(oldKey)]).toEqual([0, 'ok', 'key_retired']);
});

test('with its relay down it keeps everything, and a second run finishes instead of rotating again', async () => {
  const { cli, relay, codeOf } = await copy();
  await relay.stop();
  expect(await cli('rotate')).toMatchObject({ code: 1, stderr: expect.stringContaining('signed and kept') });
  await relay.start();
  const { pubkey, resumed } = await cli.json('rotate --compromised');
  expect([commitmentTo(pubkey), resumed, codeOf(kept)]).toEqual([nextKeyHash, true, 'ok']);
  expect(
    JSON.parse(relay.repository.find({ kinds: [38100], authors: [pubkey] })[0].content).grace_period,
  ).toBe(0);
});

test("a wrong passphrase, or another identity's successor, changes nothing", async () => {
  const { cli } = await copy();
  await cli.json('identity create other --capability weather');
  const attempts = [
    await cli('rotate --as acme', { NOSTR_AGENT_PASSPHRASE: 'wrong' }),
    await cli('rotate --as acme --successor successors/other.json'),
  ];
  expect(attempts.map(({ stderr }) => stderr)).toEqual([
    expect.stringContaining('add --lost'),
    expect.stringContaining('does not hold the key'),
  ]);
  expect((await cli.json('identity show --as acme')).pubkey).toBe(oldKey);
});
