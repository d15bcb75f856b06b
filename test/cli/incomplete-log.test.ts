import * as fs from 'node:fs';
import { describe, expect, test } from 'vitest';
import { toNpub } from '../../shared/index.ts';
import { addressOf, formatAddress } from '../../shared/nostr/address.ts';
import { policyFor, publish, startGateway, startRelay } from '../support/gateway.ts';
import { codeAt, failure, machineOf, readJson } from '../support/homes.ts';
import { Actor, deletion, someKey } from '../support/story.ts';

const acme = new Actor('acme');
const [bot, other] = [someKey(1), someKey(2)];
const [grant, otherGrant] = [acme.delegate(bot), acme.delegate(other)];
const { d } = addressOf(grant);
const LOG = 'identities/acme/log.json';

async function setUp(logged = [grant, otherGrant]) {
  const relay = await startRelay([acme.identity, grant, otherGrant]);
  return { relay, cli: machineOf(acme, logged, { relays: [relay.url] }) };
}

function damage(cli, change: (text: string) => string): string {
  const text = change(fs.readFileSync(cli.path(LOG), 'utf8'));
  fs.writeFileSync(cli.path(LOG), text);
  return text;
}

const cutAt = (marker: string) => (text: string) => text.slice(0, text.indexOf(marker));

describe('a damaged log', () => {
  test.each([
    [`revoke ${d}`, otherGrant.id, bot, 'no_delegation'],
    [`revoke ${bot.pubkey}`, grant.id, bot, 'no_delegation'],
    ['identity decommission --yes', acme.identity.id, bot, 'decommissioned'],
    ['rotate --compromised', acme.identity.id, acme, 'key_retired'],
    ['rotate --compromised', grant.id, acme, 'key_retired'],
    [`retract ${bot.pubkey} --capability weather`, grant.id, bot, 'ok'],
  ])('does not stop "%s", and is kept', async (line, cut, ended, code) => {
    const { relay, cli } = await setUp();
    const text = damage(cli, cutAt(cut));
    const result = await cli(line);
    expect([result, codeAt(relay, acme, ended)]).toMatchObject([failure(0, 'The log is now'), code]);
    expect(fs.readFileSync(/The log is now (\S+\.damaged)/.exec(result.stderr)![1], 'utf8')).toBe(text);
  });

  test('still tells what a key was given, where no target could', async () => {
    const gateway = await startGateway(policyFor([acme]));
    const agent = new Actor('bot');
    const given = acme.delegate(agent);
    await gateway.give(acme.identity, given);
    const cli = machineOf(acme, [otherGrant, given], { gateways: [gateway.url] });
    damage(cli, (text) => text.replace(otherGrant.sig, '\0'.repeat(200)));
    await cli.json(`revoke ${agent.pubkey}`);
    expect((await cli.json(`revoke ${agent.pubkey}`)).revoked).toEqual([]);
    expect(await gateway.code(agent)).toBe('revoked');
  });

  test('does not stop a rotation when the key is lost with it', async () => {
    const { relay, cli } = await setUp();
    damage(cli, cutAt(grant.id));
    fs.writeFileSync(cli.path('identities/acme/key.json'), '');
    await cli.json('rotate --compromised --lost');
    expect(codeAt(relay, acme, acme)).toBe('key_retired');
  });

  test('loses no ending that is whole, and brings back nothing whose ending it lost', async () => {
    const [whole, lost] = [acme.revoke(grant), acme.revoke(otherGrant)];
    const { relay, cli } = await setUp([grant, otherGrant, whole, lost]);
    damage(cli, cutAt(lost.sig));
    const { reissued } = await cli.json('rotate --compromised');
    expect([reissued.delegations, codeAt(relay, acme, bot)]).toEqual([0, 'no_delegation']);
  });

  test('fails the ending that it lets through, if it has lost its targets', async () => {
    const { relay, cli } = await setUp();
    damage(cli, () => '');
    expect(await cli(`revoke ${bot.pubkey} --relay ${relay.url}`)).toMatchObject(
      failure(1, 'Its relays and gateways were lost'),
    );
    expect(codeAt(relay, acme, bot)).toBe('no_delegation');
  });

  test('is left alone by a grant, and one of a newer release by an ending', async () => {
    const { cli } = await setUp();
    damage(cli, (text) => text.replace('"version": 1', '"version": 2'));
    expect(await cli(`revoke ${d}`)).toMatchObject(failure(2, 'upgrade nostr-agent'));
    damage(cli, cutAt(grant.id));
    expect(await cli(`delegate ${bot.pubkey} --capability geo`)).toMatchObject(failure(2, 'from a backup'));
    expect(fs.readdirSync(cli.path('identities/acme'))).toEqual(['key.json', 'log.json']);
  });
});

describe('a log from an old backup', () => {
  test('does not hide a later delegation from "revoke KEY"', async () => {
    const { relay, cli } = await setUp();
    await publish(relay, acme.delegate(bot, { capabilities: ['weather', 'geo'] }));
    const { revoked } = await cli.json(`revoke ${bot.pubkey}`);
    expect([revoked.length, codeAt(relay, acme, bot), codeAt(relay, acme, other)]).toEqual([
      2,
      'no_delegation',
      'ok',
    ]);
  });

  test.each([
    ['revoked', acme.revoke(grant)],
    ['deleted', deletion(acme, [['a', formatAddress(addressOf(grant))]])],
  ])('does not make a rotation bring back what was %s since', async (_, ending) => {
    const { relay, cli } = await setUp();
    await publish(relay, ending);
    expect((await cli.json('rotate')).reissued.delegations).toBe(1);
    expect([codeAt(relay, acme, bot, 4000), codeAt(relay, acme, other, 4000)]).toEqual([
      expect.stringMatching(/no_delegation|revoked/),
      'ok',
    ]);
  });

  test("makes an emergency rotation name such a revocation, which may be a thief's", async () => {
    const { relay, cli } = await setUp();
    await publish(relay, acme.revoke(grant));
    expect(await cli('rotate --compromised')).toMatchObject(failure(0, `revoke ${d}`));
    expect(codeAt(relay, acme, bot)).toBe('ok');
  });

  test.each([d, bot.pubkey])(
    'does not let "revoke %s" pass for done once the key is succeeded',
    async (typed) => {
      const { relay, cli } = await setUp();
      const next = acme.successor();
      await publish(relay, next.identity, next.reissue(grant));
      expect(await cli(`revoke ${typed}`)).toMatchObject(failure(1, `succeeded by ${toNpub(next.pubkey)}`));
    },
  );

  test('does not stop a rotation, though it is from before the last one', async () => {
    const { relay, cli } = await setUp();
    const backup = fs.readFileSync(cli.path(LOG));
    const stolen = await cli.json('rotate');
    fs.writeFileSync(cli.path(LOG), backup);
    expect((await cli.json('rotate --compromised')).oldKey).toBe(stolen.pubkey);
    expect([codeAt(relay, acme, stolen), codeAt(relay, acme, bot)]).toEqual(['key_retired', 'ok']);
  });
});

describe('revoke --unlogged', () => {
  test.each([toNpub(bot.pubkey), bot.pubkey, `${d}\r`])('ends what %j names', async (typed) => {
    const { relay, cli } = await setUp([]);
    await cli.json(`revoke ${typed} --unlogged`);
    expect([codeAt(relay, acme, bot), codeAt(relay, acme, other)]).toEqual(['no_delegation', 'ok']);
  });

  test('says so where it knows of nothing that it ended', async () => {
    const { cli } = await setUp([]);
    expect(await cli(`revoke ${toNpub(someKey(3).pubkey)} --unlogged`)).toMatchObject(
      failure(1, 'no live delegation'),
    );
    expect(await cli('revoke  --unlogged')).toMatchObject(failure(2, "Name a delegation's d"));
    expect(readJson(cli.path(LOG)).signed).toHaveLength(1);
    expect(await cli(`revoke ${d}0 --unlogged`)).toMatchObject(failure(0, 'check its spelling'));
  });
});
