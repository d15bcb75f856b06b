import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import fc from 'fast-check';
import { nsecEncode } from 'nostr-tools/nip19';
import { describe, expect, test } from 'vitest';
import { deliver } from '../../cli/delivery.ts';
import { commitmentTo, toNpub, unixNow } from '../../shared/index.ts';
import { PASSPHRASE } from '../support/cli.ts';
import { policyFor, publish, startGateway, startRelay } from '../support/gateway.ts';
import { codeAt, failure, machineOf, moodyRelay, readJson } from '../support/homes.ts';
import { ROOT } from '../support/processes.ts';
import { scriptedRelay } from '../support/scripted-relay.ts';
import { Actor, someKey } from '../support/story.ts';

const acme = new Actor('acme');
const [bot, other] = [someKey(1), someKey(2)];
const [grant, otherGrant] = [acme.delegate(bot), acme.delegate(other)];
const d = grant.tags[0][1];
const LOG = 'identities/acme/log.json';
const JOURNAL = 'identities/acme/rotation.json';
const dieAt = (step: number) => ({
  node: ['--import', join(ROOT, 'test/support/die-at-write.ts')],
  DIE_AT: String(step),
});

describe('a relay that is down', () => {
  test.each([
    [`revoke ${d}`, 'no_delegation'],
    ['identity decommission --yes', 'decommissioned'],
    ['rotate --compromised --lost', 'ok'],
    [`retract ${bot.pubkey} --capability weather`, 'ok'],
  ])('makes "%s" fail, and gets the ending from the next command', async (line, code) => {
    const events = [acme.identity, grant];
    const [up, down] = [await startRelay(events), await startRelay(events)];
    const cli = machineOf(acme, [grant], { relays: [up.url, down.url] });
    await down.stop();
    const ended = await cli(`${line} --json`);
    expect(ended).toMatchObject(failure(1, `${down.url} has not taken 1 ending`));
    expect(JSON.parse(ended.stdout)).toMatchObject({
      unpublished: [],
      undelivered: [{ target: down.url, endings: 1 }],
    });

    await down.start();
    const next = line.startsWith('revoke')
      ? `attest ${other.pubkey} --capability geo --confidence 1`
      : 'publish';
    expect((await cli.json(next)).undelivered).toEqual([]);
    expect([down.repository.find({}), codeAt(down, acme, bot)]).toEqual([up.repository.find({}), code]);
  });

  test('does not fail a grant, and can be dropped', async () => {
    const [up, down] = [await startRelay(), await startRelay()];
    await down.stop();
    const cli = machineOf(acme, [grant, acme.revoke(grant)], { relays: [up.url] });
    expect(await cli(`delegate ${other.pubkey} --capability geo --relay ${down.url}`)).toMatchObject(
      failure(0, `Warning: ${down.url} has not taken 1 ending`),
    );
    expect((await cli.json(`publish --forget ${down.url}`)).undelivered).toEqual([]);
  });
});

describe('a relay that takes a burst of three', () => {
  test.each(['rate-limited: slow down', 'hang up'])(
    'and then says "%s" gets the revocation first, and all in the end',
    async (refusal) => {
      const counts = new Map();
      const relay = await moodyRelay((_, socket) =>
        counts.set(socket, (counts.get(socket) ?? 0) + 1).get(socket) > 3 ? refusal : undefined,
      );
      const revocation = acme.revoke(grant);
      const cli = machineOf(acme, [
        otherGrant,
        acme.attest(other, 1),
        acme.delegate(someKey(3)),
        grant,
        revocation,
      ]);
      await cli.json(`publish --relay ${relay.url}`);
      expect([relay.taken[0], relay.taken.length]).toEqual([revocation, 5]);
    },
  );

  test('in each command is not sent the same three again', async () => {
    let room = 3;
    const relay = await moodyRelay(() => (room-- > 0 ? undefined : 'blocked: that is enough'));
    const cli = machineOf(acme, [grant, otherGrant, acme.attest(other, 1), acme.attest(bot, 1)], {
      relays: [relay.url],
    });
    expect(await cli('publish')).toMatchObject(failure(1, 'Nothing accepted 2'));
    room = 3;
    expect((await cli.json('publish')).undelivered).toEqual([]);
    expect(new Set(relay.taken.map(({ id }) => id)).size).toBe(5);
  });
});

test('whatever a target answers, endings go first, receipts are true, and the waiting ends', async () => {
  const statuses = fc.constantFrom('accepted', 'accepted', 'refused', 'failed', 'throttled', 'unanswered');
  const property = fc.asyncProperty(
    fc.nat(6),
    fc.nat(20),
    fc.infiniteStream(statuses),
    async (endings, grants, moods) => {
      const parcels = Array.from({ length: endings + grants }, (_, at) => ({
        event: { id: String(at) },
        isEnding: at < endings,
        isAwaited: true,
      }));
      const said = new Map();
      const isSettled = (id: string) => ['accepted', 'refused'].includes(said.get(id));
      let paused = 0;
      const open = (isWary: boolean) => {
        const sent = new Set();
        const send = async (events) => {
          const hasGrant = events.some(({ id }) => Number(id) >= endings);
          const overtaken = parcels.filter(
            ({ isEnding, event: { id } }) => hasGrant && isEnding && !isSettled(id) && !sent.has(id),
          );
          expect([overtaken, events.filter(({ id }) => isSettled(id))]).toEqual([[], []]);
          return events.map(
            ({ id }) => (sent.add(id), { status: said.set(id, moods.next().value).get(id), message: '' }),
          );
        };
        return { batchSize: isWary ? 1 : 4, send, close() {} };
      };
      const receipts = await deliver(open, parcels, async (seconds) => (paused += seconds));
      expect(parcels.map(({ event }) => receipts.get(event.id)!.status === 'accepted')).toEqual(
        parcels.map(({ event }) => said.get(event.id) === 'accepted'),
      );
      expect(paused).toBeLessThanOrEqual(60);
    },
  );
  await fc.assert(property, { seed: 11, numRuns: 300 });
});

describe('revoking a key', () => {
  const first = new Actor('bot');
  const second = first.successor();
  const third = second.successor();
  const identities = [first.identity, second.identity, third.identity];
  const grants = [first, second, third].map((key) => acme.delegate(key));

  test('ends what every key of its lineage was given, and may be repeated', async () => {
    const relays = [
      await startRelay([acme.identity, ...grants, otherGrant, ...identities.slice(0, 2)]),
      await startRelay([third.identity]),
    ];
    const cli = machineOf(acme, [...grants, otherGrant], { relays: relays.map(({ url }) => url) });
    expect((await cli.json(`revoke ${second.pubkey}`)).revoked).toHaveLength(3);
    expect([codeAt(relays[0], acme, second), codeAt(relays[0], acme, other)]).toEqual([
      'no_delegation',
      'ok',
    ]);
    expect((await cli.json(`revoke ${third.pubkey}`)).revoked).toEqual([]);
  });

  test('uses the lineage that was seen at delegation, and says that the relay may know more', async () => {
    const relay = await startRelay(identities);
    const cli = machineOf(acme, [grants[0], otherGrant], { relays: [relay.url] });
    await cli.json(`delegate ${second.pubkey} --capability weather`);
    await relay.stop();
    const result = await cli(`revoke ${second.pubkey} --json`);
    expect(result).toMatchObject(failure(1, 'did not say whether this key has rotated'));
    expect(JSON.parse(result.stdout).revoked).toHaveLength(2);
  });

  test('spares a key that it merely claims to succeed, and says so', async () => {
    const liar = new Actor('bot', { prevKey: first.pubkey });
    const given = [grants[0], acme.delegate(liar)];
    const relay = await startRelay([acme.identity, first.identity, liar.identity, ...given]);
    const cli = machineOf(acme, given, { relays: [relay.url] });
    expect(await cli(`revoke ${liar.pubkey}`)).toMatchObject(failure(1, `revoke ${toNpub(first.pubkey)}`));
    expect([codeAt(relay, acme, liar), codeAt(relay, acme, first)]).toEqual(['no_delegation', 'ok']);
  });

  test('learns the lineage from a gateway, which may refuse the token and need no second revocation', async () => {
    const gateway = await startGateway(policyFor([acme]));
    await gateway.give(acme.identity, grants[0], ...identities.slice(0, 2), grants[1]);
    const cli = machineOf(acme, grants.slice(0, 2), { gateways: [gateway.url] });
    const { revoked } = await cli.json(`revoke ${second.pubkey}`, {
      NOSTR_AGENT_TOKEN: 'of-another-gateway',
    });
    expect([revoked.length, await gateway.code(second)]).toEqual([2, 'revoked']);

    await cli.json(`revoke ${revoked[0]}`);
    const rotated = await cli.json('rotate');
    expect([rotated.oldKeyPath, existsSync(cli.path(JOURNAL))]).toEqual([undefined, false]);
  });
});

test('a revocation replaces a version that was signed elsewhere with a later date', async () => {
  const relay = await startRelay([acme.identity]);
  await publish(relay, acme.delegate(bot, { d, createdAt: unixNow() + 50 }));
  await machineOf(acme, [grant], { relays: [relay.url] }).json(`revoke ${d}`);
  expect(relay.repository.find({ '#d': [d] })[0].content).toContain('revoked');
});

describe('nothing blocks an ending', () => {
  async function setUp() {
    const relay = await startRelay([acme.identity, grant, otherGrant]);
    return { relay, cli: machineOf(acme, [grant, otherGrant], { relays: [relay.url] }) };
  }

  test.each([1, 7])('not a rotation that was killed at step %i', async (step) => {
    const { relay, cli } = await setUp();
    await cli('rotate', dieAt(step));
    expect(await cli(`revoke ${d}`)).toMatchObject(failure(0, 'A rotation was interrupted'));
    expect([codeAt(relay, acme, bot), codeAt(relay, acme, other, 4000)]).toEqual(['revoked', 'ok']);

    // The new key has signed since, so it may be the stolen one. The one before it loses its grace too.
    const { oldKey, reissued } = await cli.json('rotate --compromised');
    expect([commitmentTo(oldKey), reissued.delegations]).toEqual([acme.pin, 1]);
    expect([acme, { pubkey: oldKey }, other].map((key) => codeAt(relay, acme, key))).toEqual([
      'key_retired',
      'key_retired',
      'ok',
    ]);
  });

  test("not a damaged journal, nor another identity's damaged log", async () => {
    const { relay, cli } = await setUp();
    writeFileSync(cli.path(JOURNAL), '{"version":1,"oldK');
    mkdirSync(cli.path('identities/broken'));
    writeFileSync(cli.path('identities/broken/log.json'), '{');
    await cli.json(`revoke ${bot.pubkey} --as acme`);
    await cli.json('rotate --compromised --as acme');
    expect([bot, acme, other].map((key) => codeAt(relay, acme, key))).toEqual([
      'no_delegation',
      'key_retired',
      'ok',
    ]);
    expect(readdirSync(cli.path('identities/acme'))).toContainEqual(expect.stringMatching(/\.damaged$/));
  });

  test('not a variable that is set to nothing', async () => {
    const { relay, cli } = await setUp();
    await cli.json(`revoke ${d}`, { NOSTR_AGENT_AS: '', NOSTR_AGENT_RELAYS: '' });
    expect(codeAt(relay, acme, bot)).toBe('no_delegation');
  });

  test('not a lost log', async () => {
    const { relay, cli } = await setUp();
    rmSync(cli.path(LOG));
    await cli.json(`revoke ${d} --unlogged --relay ${relay.url}`);
    expect(codeAt(relay, acme, bot)).toBe('no_delegation');
    await cli.json('rotate --compromised');
    expect(codeAt(relay, acme, acme)).toBe('key_retired');
  });

  test.each([
    [`revoke ${bot.pubkey}`, bot, 'no_delegation'],
    ['rotate --compromised', acme, 'key_retired'],
  ])('not a relay that answers nothing, in "%s"', async (line, ended, code) => {
    const [relay, mute] = [await startRelay([acme.identity, grant]), await scriptedRelay(() => {})];
    const cli = machineOf(acme, [grant], { relays: [mute.url, relay.url], imported: [acme.pubkey] });
    expect(await cli(line)).toMatchObject(failure(1, `${mute.url} has not taken`));
    expect(codeAt(relay, acme, ended)).toBe(code);
  });

  test.each([
    ['successor', 'rotate --successor pipe', {}, nsecEncode(acme.nextKey)],
    ['passphrase', 'rotate', { NOSTR_AGENT_PASSPHRASE: '', NOSTR_AGENT_PASSPHRASE_FILE: 'pipe' }, PASSPHRASE],
    ["successor's passphrase", 'rotate', { NOSTR_AGENT_SUCCESSOR_PASSPHRASE_FILE: 'pipe' }, PASSPHRASE],
  ])('not a rotation that is waiting for its %s on a pipe', async (_, line, env, secret) => {
    const { relay, cli } = await setUp();
    execFileSync('mkfifo', [cli.path('pipe')]);
    const waiting = cli(line, env);
    // This returns once the rotation has opened the other end.
    const pipe = await open(cli.path('pipe'), 'w');
    await cli.json(`revoke ${d}`);
    await pipe.write(secret);
    await pipe.close();
    expect([(await waiting).code, codeAt(relay, acme, bot), codeAt(relay, acme, other, 4000)]).toEqual([
      0,
      'no_delegation',
      'ok',
    ]);
  });

  test('not a command that is waiting for a relay', async () => {
    let isBusy = true;
    const relay = await moodyRelay(({ kind }) =>
      isBusy && kind === 38102 ? 'rate-limited: wait' : undefined,
    );
    const cli = machineOf(acme, [grant], { relays: [relay.url] });
    const waiting = cli(`attest ${bot.pubkey} --capability geo --confidence 1`);
    await expect.poll(() => readJson(cli.path(LOG)).signed).toHaveLength(3);
    await cli.json(`revoke ${d}`);
    isBusy = false;
    expect((await waiting).code).toBe(0);
    expect(readJson(cli.path(LOG))).toMatchObject({ signed: { length: 4 }, owed: { [relay.url]: [] } });
  });
});
