import { describe, expect, test } from 'vitest';
import { guestMirrorFor } from '../../durable-objects/names.ts';
import { encodeChain, type NostrEvent, unixNow } from '../../shared/index.ts';
import { tempDir } from '../support/cleanup.ts';
import { delegations, lineageUpTo, signCarelessly, times } from '../support/crowds.ts';
import { FORECAST, policyFor, startGateway } from '../support/gateway.ts';
import { startProfiled } from '../support/profiling.ts';
import { NOSTR_RS, startStockRelay, STRFRY } from '../support/stock-relay.ts';
import { Actor, altered, NEED, story } from '../support/story.ts';

const DAY = 86_400;
const presenting = (...events: NostrEvent[]) => ({ headers: { 'X-Nostr-Chain': encodeChain(events) } });

/** Whoever stole `victim`'s key commits it to a key of their own. */
function theft(victim: Actor) {
  const thief = new Actor(victim.name, { createdAt: unixNow() + 5 }, victim.secretKey);
  return { identity: thief.identity, heir: thief.successor({ gracePeriod: 0 }) };
}

test.each(['listed', 'any'])(
  "a thief's copy of an identity sets no pin while the relay is down, with %s operators",
  async (operators) => {
    const [operator, agent] = [new Actor('operator'), new Actor('agent')];
    const [root, successor] = [operator.delegate(agent), agent.successor({ gracePeriod: 0 })];
    const relay = await startStockRelay(STRFRY, [operator.identity]);
    const gateway = await startGateway(
      policyFor(operators === 'any' ? 'any' : [operator], { relays: [relay.url] }),
    );
    expect(await gateway.code(operator)).toBe('ok');
    await relay.stop();
    relay.add(root, agent.identity, successor.identity);

    const { identity, heir } = theft(agent);
    const stolen = presenting(operator.identity, root, identity);
    expect(await gateway.code(agent, stolen)).toBe('state_stale');
    await relay.start();
    await expect.poll(() => gateway.code(agent, stolen)).not.toBe('state_stale');
    expect([await gateway.code(agent, stolen), await gateway.code(successor)]).toEqual(['key_retired', 'ok']);
    // On an open route any key is allowed, in its own name.
    if (operators === 'listed')
      expect(await gateway.code(heir, presenting(identity, heir.identity))).toBe('no_delegation');
  },
);

describe.each(['while the gateway runs', 'while it is stopped'])('the operator rotates %s', (when) => {
  test.each(['alone', 'beside the old'])(
    'what was known stays known, with the new key %s',
    async (listed) => {
      const { operator, forecaster, retriever, root, leaf, events } = story();
      const [retired, next] = [new Actor('retired'), operator.successor({ gracePeriod: 0 })];
      const [given, successor] = [
        forecaster.delegate(retired, { under: root }),
        retired.successor({ gracePeriod: 0 }),
      ];
      const rotation = [next.identity, next.reissue(root)];
      const relay = await startStockRelay(STRFRY, [...events, given, retired.identity, successor.identity]);
      const stateDir = tempDir();
      const start = (keys: Actor[]) => startGateway(policyFor(keys, { relays: [relay.url] }), { stateDir });

      const before = await start([operator]);
      expect(await before.code(retriever)).toBe('ok');
      relay.add(forecaster.revoke(leaf));
      await expect.poll(() => before.code(retriever)).toBe('revoked');
      expect(await before.code(retired)).toBe('key_retired');
      if (when === 'while the gateway runs') {
        relay.add(...rotation);
        await expect.poll(() => before.code(operator)).toBe('key_retired');
      }
      await before.stop();

      relay.holdOnly(...events, ...rotation, given, theft(retired).identity);
      const after = await start(listed === 'alone' ? [next] : [operator, next]);
      for (const hint of [next, undefined, operator]) {
        const ask = { headers: hint && { 'X-Nostr-Operator': hint.pubkey } };
        const codes = [retriever, retired, successor, forecaster].map((agent) => after.code(agent, ask));
        expect(await Promise.all(codes)).toEqual(['revoked', 'key_retired', 'ok', 'ok']);
      }
    },
  );
});

test('a decommissioned guest that others push out during its look-up is not allowed', async () => {
  const ended = new Actor('ended');
  const sharesMirror = ({ pubkey }: Actor) => guestMirrorFor(pubkey) === guestMirrorFor(ended.pubkey);
  const crowd = times(17, (at) => {
    let caller = new Actor(`caller-${at}`);
    while (!sharesMirror(caller)) caller = new Actor(caller.name);
    return { caller, identities: lineageUpTo(caller, 64).identities };
  });
  const relay = await startStockRelay(STRFRY, [ended.announce({ status: 'decommissioned' })]);
  const gateway = await startProfiled(policyFor('any', { relays: [relay.url] }));
  // The Mirror meets them beforehand, so that they can all come within one look-up.
  for (const { caller, identities } of crowd)
    await expect.poll(() => gateway.code(caller, presenting(...identities))).toBe('ok');

  relay.slowDown(({ authors }) => authors?.includes(ended.pubkey), { drips: false });
  const answer = gateway.code(ended);
  await expect.poll(() => relay.slowAnswers).toBeGreaterThan(0);
  await gateway.send('/work');
  const pushing = Promise.all(crowd.map(({ caller }) => gateway.code(caller)));
  let arrived = 0;
  await expect.poll(async () => (arrived += (await gateway.send('/work')).json.asked.length)).toBe(17);
  relay.speedUp();
  expect(await answer).toBeOneOf(['decommissioned', 'state_stale']);
  await pushing;
  await expect.poll(() => gateway.code(ended)).not.toBe('state_stale');
  expect(await gateway.code(ended)).toBe('decommissioned');
}, 300_000);

test('a revocation is found behind 500 newer deletions of 132 KB', async () => {
  const [operator, agent] = [new Actor('operator', { createdAt: unixNow() - 2000 }), new Actor('agent')];
  const root = operator.delegate(agent, { issuedAt: unixNow() - 2000 });
  const relay = await startStockRelay(NOSTR_RS, [operator.identity, root]);
  const [policy, stateDir] = [policyFor([operator], { relays: [relay.url] }), tempDir()];
  const before = await startGateway(policy, { stateDir });
  expect(await before.code(agent)).toBe('ok');
  await before.stop();

  const now = unixNow();
  const junk = { kind: 5, tags: [['e', '00'.repeat(32)]], content: 'x'.repeat(132_000) };
  relay.add(
    operator.revoke(root, now - 1000),
    ...times(500, (at) => signCarelessly(agent, { ...junk, created_at: now - at })),
  );
  const after = await startGateway(policy, { stateDir });
  let code;
  await expect.poll(async () => (code = await after.code(agent))).not.toBe('state_stale');
  expect(code).toBe('revoked');
});

test('with 1,100 keys, a relay that limits scrapers still pushes each revocation', async () => {
  const { operator, forecaster, retriever, root, leaf, events } = story();
  const relay = await startStockRelay({ ...NOSTR_RS, limitScrapers: true }, [
    ...events,
    ...delegations(forecaster, root, 1097),
  ]);
  // With no resync and no new connection, only a subscription can bring it.
  const gateway = await startGateway(policyFor([operator], { relays: [relay.url], resyncSeconds: 3600 }));
  await expect
    .poll(async () => (await gateway.send(`/v1/operators/${operator.pubkey}`)).json, {
      interval: 1000,
      timeout: 100_000,
    })
    .toMatchObject({ followed: { authority: 1100 }, relays: [{ state: 'live' }] });
  expect(await gateway.code(retriever)).toBe('ok');

  const { connections } = relay.seen;
  relay.add(forecaster.revoke(leaf));
  await expect.poll(() => gateway.code(retriever)).toBe('revoked');
  relay.add(operator.revoke(root));
  await expect.poll(() => gateway.code(forecaster)).toBe('revoked');
  expect(relay.seen).toMatchObject({ connections, refused: 0 });
});

describe('an odd identity', () => {
  const withoutP = ({ tags }: NostrEvent) => ({ tags: tags.filter(([name]) => name !== 'p') });
  const saying = (changes: object) => (event: NostrEvent) => ({
    content: JSON.stringify({ ...JSON.parse(event.content), ...changes }),
  });
  const ODDITIES = {
    'no "p" tag': withoutP,
    'another operator than its "p" tag': saying({ operator: 'ab'.repeat(32) }),
    'a wrong "created"': saying({ created: 1 }),
    'no name': saying({ name: undefined }),
    'capabilities that are no list': saying({ capabilities: 'all' }),
    'a long description': saying({ description: 'x'.repeat(7000) }),
    'a malformed commitment': ({ tags }: NostrEvent) => ({
      tags: tags.map((tag) => (tag[0] === 'next_key_hash' ? [tag[0], 'none'] : tag)),
    }),
  };

  test('with no "p" tag is its own operator, and can root a chain', async () => {
    const [operator, agent] = [new Actor('operator'), new Actor('agent')];
    const identity = altered(operator, operator.identity, withoutP(operator.identity));
    const gateway = await startGateway(policyFor([operator]));
    expect(await gateway.give(identity, operator.delegate(agent))).toEqual(['kept', 'kept']);
    expect(await gateway.code(agent)).toBe('ok');
  });

  test.each(['a relay', '/v1/events', 'X-Nostr-Chain'])('from %s still ends its key', async (source) => {
    const operator = new Actor('operator');
    const relay = await startStockRelay(STRFRY, [operator.identity]);
    const gateway = await startGateway(policyFor([operator], { relays: [relay.url] }));
    // A caller is told that an event is too large. A relay has already told its signer that it is stored.
    const oversized = source === 'a relay' && {
      'too much content': saying({ description: 'x'.repeat(9000) }),
    };
    for (const [oddity, change] of Object.entries({ ...ODDITIES, ...oversized })) {
      for (const [status, code] of [
        ['decommissioned', 'decommissioned'],
        ['rotated', 'key_retired'],
      ] as const) {
        const agent = new Actor('agent', { createdAt: unixNow() - 2 * DAY });
        const version = agent.announce({ status, createdAt: unixNow() - DAY });
        const ending = altered(agent, version, change(version));
        relay.add(agent.identity, operator.delegate(agent));
        await expect.poll(() => gateway.code(agent)).toBe('ok');

        if (source === 'a relay') relay.add(ending);
        else if (source === '/v1/events') expect(await gateway.give(ending), oddity).toEqual(['kept']);
        else expect(await gateway.code(agent, presenting(ending)), oddity).toBe(code);
        await expect.poll(() => gateway.code(agent), { message: `${status}, with ${oddity}` }).toBe(code);
      }
    }
  });
});

test('a root identity that is dated tomorrow grants nothing yet', async () => {
  const [operator, agent] = [new Actor('operator', { createdAt: unixNow() + DAY }), new Actor('agent')];
  const events = [operator.identity, operator.delegate(agent)];
  const relay = await startStockRelay(STRFRY, events);
  const gateway = await startGateway(policyFor([operator], { relays: [relay.url] }));
  const input = { events, agent: agent.pubkey, operators: [operator.pubkey], need: NEED };
  const offline = async (at?: number) => (await gateway.post('/v1/verify/chain', { ...input, at })).json.code;
  expect(await gateway.code(agent)).toBe('not_yet_valid');
  expect([await offline(), await offline(unixNow() + DAY)]).toEqual(['not_yet_valid', 'ok']);
});

test('an attestation counts from its date, less the skew', async () => {
  const [anchor, tomorrow, soon, skewed] = ['anchor', 'tomorrow', 'soon', 'skewed'].map(
    (name) => new Actor(name),
  );
  const relay = await startStockRelay(STRFRY, [
    anchor.identity,
    anchor.attest(tomorrow, 1, { createdAt: unixNow() + DAY }),
    anchor.attest(skewed, 1, { createdAt: unixNow() + 55 }),
  ]);
  const routes = [{ ...FORECAST, trust: { anchors: [anchor.pubkey], min: 0.1 } }];
  const gateway = await startGateway(policyFor('any', { relays: [relay.url] }, { routes }));
  expect([await gateway.code(tomorrow), await gateway.code(skewed)]).toEqual(['trust_too_low', 'ok']);

  const begins = unixNow() + 4;
  relay.add(anchor.attest(soon, 1, { createdAt: begins + 60 }));
  await expect.poll(() => gateway.code(soon)).toBe('ok');
  expect(unixNow()).toBeGreaterThanOrEqual(begins);
  expect(await gateway.code(tomorrow)).toBe('trust_too_low');
});
