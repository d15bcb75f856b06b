import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { spentAmong } from '../../cli/home/history.ts';
import { restoreEvent } from '../../shared/events/read.ts';
import { commitmentTo, unixNow } from '../../shared/index.ts';
import { machine } from '../support/cli.ts';
import { policyFor, startGateway, startRelay } from '../support/gateway.ts';
import { codeAt, machineOf, readJson } from '../support/homes.ts';
import { Actor, someKey } from '../support/story.ts';

const [kept, dropped] = [someKey(1), someKey(2)];
const LOG = 'identities/acme/log.json';

// Each folder of fixtures/ is a home that version 0.1.0 wrote. In each, `kept` holds a delegation and `dropped` a revoked one.
describe('a home of version 0.1.0', () => {
  const logOf = (name: string) => readJson(join(import.meta.dirname, 'fixtures', name, LOG));

  /** Only what names another machine is changed: the target, and the folder in the journal. */
  function open(name: string, target: string) {
    const cli = machine();
    fs.cpSync(join(import.meta.dirname, 'fixtures', name), cli.home, { recursive: true });
    for (const file of [LOG, 'identities/acme/rotation.json', 'successors/acme.json'].map((one) =>
      cli.path(one),
    )) {
      if (!fs.existsSync(file)) continue;
      const text = fs
        .readFileSync(file, 'utf8')
        .replace(/("(?:relays|gateways)": \[\s*")[^"]+/g, `$1${target}`);
      fs.writeFileSync(file, text.replace('/home/acme', cli.path('unmounted')));
    }
    return cli;
  }

  test('opens whole, and sends once more a revocation that a relay may have missed', async () => {
    const { signed } = logOf('settled');
    const relay = await startRelay(signed.slice(0, -1));
    const cli = open('settled', relay.url);
    expect(codeAt(relay, signed[0], dropped)).toBe('ok');
    const { event } = await cli.json(`delegate ${someKey(3).pubkey} --capability weather`);
    expect([readJson(cli.path(LOG)).signed, codeAt(relay, signed[0], dropped)]).toEqual([
      [...signed, event],
      'no_delegation',
    ]);
    expect((await cli.json('rotate')).reissued).toEqual({ delegations: 2, attestations: 1 });
    expect([kept, signed[0]].map((key) => codeAt(relay, signed[0], key, 4000))).toEqual([
      'ok',
      'key_retired',
    ]);
  });

  test('finishes its interrupted rotation, also in another folder', async () => {
    const { signed } = logOf('interrupted');
    const relay = await startRelay(signed.slice(0, 5));
    const cli = open('interrupted', relay.url);
    const { keys } = readJson(cli.path('identities/acme/rotation.json'));
    expect(await cli.json('rotate')).toMatchObject({ resumed: true, pubkey: keys.active.pubkey });
    expect([readJson(cli.path('successors/acme.json')), readJson(cli.path(LOG)).signed]).toMatchObject([
      keys.successor,
      signed,
    ]);
    expect([kept, signed[0]].map((key) => codeAt(relay, signed[0], key, 4000))).toEqual([
      'ok',
      'key_retired',
    ]);
  });

  test('leaves a stolen key, though its journal stuck on a second revocation', async () => {
    const { signed } = logOf('stuck');
    const gateway = await startGateway(policyFor([signed[0]]));
    await gateway.give(...signed);
    const cli = open('stuck', gateway.url);
    const stolen = readJson(cli.path('identities/acme/key.json')).pubkey;
    const successor = readJson(cli.path('successors/acme.json')).pubkey;
    expect(await cli.json('rotate --compromised')).toMatchObject({
      resumed: false,
      oldKey: stolen,
      pubkey: successor,
      undelivered: [],
    });
    const { lineage } = (await gateway.send(`/v1/operators/${signed[0].pubkey}`)).json;
    expect([lineage, fs.readdirSync(cli.path('identities/acme'))]).toEqual([
      [signed[0].pubkey, stolen, successor],
      ['key.json', 'log.json'],
    ]);
  });
});

test('a log of version 0.1.0 with 55,000 expired delegations opens, and moves them out of the way', async () => {
  const acme = new Actor('acme');
  const live = [acme.delegate(kept), acme.delegate(dropped)];
  const old = acme.delegate(someKey(3), { issuedAt: unixNow() - 90_000, expiresAt: unixNow() - 80_000 });
  // The log's own signatures are not checked again, so one serves for all.
  const expired = Array.from({ length: 55_000 }, (_, at) => ({
    ...old,
    id: at.toString(16).padStart(64, '0'),
    tags: [['d', `expired-long-ago-${at}`], ...old.tags.slice(1)],
  }));
  const relay = await startRelay([acme.identity, ...live]);
  const cli = machineOf(acme, [...expired, ...live], {
    relays: [relay.url],
    owed: undefined,
    imported: undefined,
  });
  expect(fs.statSync(cli.path(LOG)).size).toBeGreaterThan(64 * 1024 * 1024);

  await cli.json(`revoke ${dropped.pubkey}`);
  const history = cli.path('identities/acme/history');
  const { signed } = readJson(cli.path(LOG));
  const moved = fs.readdirSync(history).flatMap((name) => readJson(join(history, name)).events);
  expect([signed.length, new Set([...signed, ...moved].map(({ id }) => id)).size]).toEqual([132, 55_004]);
  expect((await cli.json('revoke expired-long-ago-7')).revoked).toEqual(['expired-long-ago-7']);

  // What does not read the history cannot grow with it.
  fs.rmSync(history, { recursive: true });
  fs.writeFileSync(history, 'not a folder');
  const { pubkey } = await cli.json('rotate --compromised');
  expect([commitmentTo(pubkey), codeAt(relay, acme, kept), codeAt(relay, acme, dropped)]).toEqual([
    acme.pin,
    'ok',
    'no_delegation',
  ]);
});

test('only what grants and ends nothing any more is spent', () => {
  const [acme, now] = [new Actor('acme'), unixNow()];
  const ending = (ago: number, seed: number) =>
    acme.delegate(someKey(seed), { issuedAt: now - 99_000, expiresAt: now - ago });
  const [expired, justExpired, revokedLate, live] = [
    ending(9000, 1),
    ending(60, 2),
    ending(9000, 3),
    ending(-60, 4),
  ];
  const spent = [
    expired,
    acme.revoke(expired, now - 10_000),
    acme.attest(kept, 1, { createdAt: now - 9 }),
    acme.announce({ createdAt: now + 5 }),
  ];
  const needed = [
    justExpired,
    revokedLate,
    acme.revoke(revokedLate),
    live,
    acme.revoke(live),
    acme.revoke(ending(9000, 5), now - 99_000),
    acme.attest(kept, 0),
    acme.announce({ createdAt: now + 6 }),
  ];
  expect(
    spentAmong([acme.identity, ...spent, ...needed].map(restoreEvent), now).map(({ event }) => event),
  ).toEqual(spent);
});
