import { describe, expect, test } from 'vitest';
import { addressOf, encodeChain, unixNow } from '../../shared/index.ts';
import { policyFor, publish, startGateway, startRelay } from '../support/gateway.ts';
import { Actor, deletion, someKey, story, tally } from '../support/story.ts';

test('with no relays, posted events are enough, in any order', async () => {
  const { operator, forecaster, retriever, leaf, events } = story();
  const gateway = await startGateway(policyFor([operator]));
  expect(await gateway.code(retriever)).toBe('no_delegation');
  expect(tally(await gateway.give(...events.toReversed()))).toEqual({ kept: 5 });
  expect([await gateway.code(retriever), ...(await gateway.give(leaf))]).toEqual(['ok', 'known']);
  expect(await gateway.give(deletion(forecaster, [['e', leaf.id]]))).toEqual(['kept']);
  expect(await gateway.code(retriever)).toBe('revoked');
});

test('a revocation of an unpublished chain is accepted only with that chain', async () => {
  const { operator, forecaster, retriever, root, leaf, events } = story();
  const gateway = await startGateway(policyFor([operator]));
  const revocation = forecaster.revoke(leaf);
  expect((await gateway.post('/v1/events', { events: [revocation] }, null)).json.events).toMatchObject([
    { accepted: false, code: 'unrelated' },
  ]);
  expect(await gateway.give(revocation, root)).toEqual(['kept', 'kept']);
  expect(await gateway.code(retriever, { headers: { 'X-Nostr-Chain': encodeChain(events) } })).toBe(
    'revoked',
  );
});

test('each event and relay is reported, and without a token only what was kept goes on', async () => {
  const { operator, root } = story();
  const [up, down] = [await startRelay(), await startRelay()];
  await down.stop();
  const gateway = await startGateway(policyFor([operator], { relays: [up.url, down.url] }));
  const stranger = new Actor('stranger').identity;
  const { json } = await gateway.post(
    '/v1/events',
    { events: [root, stranger, { ...root, content: '{}' }, 7] },
    null,
  );
  expect(json.events).toMatchObject([
    {
      id: root.id,
      accepted: true,
      relays: [
        { relay: up.url, accepted: true },
        { relay: down.url, accepted: false },
      ],
    },
    { id: stranger.id, accepted: false, code: 'unrelated', relays: [] },
    { id: root.id, accepted: false, code: 'invalid_event' },
    { accepted: false, code: 'invalid_event' },
  ]);
  expect(up.repository.find({})).toEqual([root]);
  expect(await gateway.give(stranger)).toEqual(['relayed']);
  expect((await gateway.post('/v1/events', { events: [] }, 'wrong')).status).toBe(401);
});

test('calls are rate limited, and strangers cannot use up a service', async () => {
  const gateway = await startGateway(
    policyFor([new Actor('operator')], { limits: { eventCallsPerMinute: 2, publicCallsPerMinute: 1 } }),
  );
  const statuses = [];
  for (const token of [null, null, null, undefined])
    statuses.push((await gateway.post('/v1/events', { events: [] }, token)).status);
  for (const path of ['/v1/operators', '/v1/operators', '/v1/health'])
    statuses.push((await gateway.send(path)).status);
  expect(statuses).toEqual([200, 200, 429, 200, 200, 429, 200]);
});

test('a successor is matched by its commitment, under any d', async () => {
  const { operator, forecaster, events } = story();
  const gateway = await startGateway(policyFor([operator]));
  const [next, pretender] = [
    forecaster.successor({ d: 'renamed' }),
    new Actor('forecaster', { prevKey: forecaster.pubkey }),
  ];
  await gateway.give(...events);
  expect(await gateway.give(pretender.identity, next.identity)).toEqual(['unrelated', 'kept']);
  expect([await gateway.code(next), await gateway.code(pretender)]).toEqual(['ok', 'no_delegation']);
});

test('an expired winner is kept, so an older version cannot come back', async () => {
  const { operator, forecaster } = story();
  const now = unixNow();
  const long = operator.delegate(forecaster, { issuedAt: now - 100 });
  const gateway = await startGateway(policyFor([operator]));
  await gateway.give(
    operator.identity,
    operator.delegate(forecaster, { d: addressOf(long).d, issuedAt: now - 50, expiresAt: now - 1 }),
  );
  expect(await gateway.code(forecaster, { headers: { 'X-Nostr-Chain': encodeChain([long]) } })).toBe(
    'expired',
  );
});

describe('a flood by one delegatee', () => {
  async function flooded(withRelay: boolean) {
    const cast = story();
    const relay = await startRelay();
    const gateway = await startGateway(
      policyFor([cast.operator], { relays: withRelay ? [relay.url] : [], limits: { quota: 5 } }),
    );
    await gateway.give(...cast.events);
    const flood = Array.from({ length: 30 }, (_, at) =>
      cast.retriever.delegate(someKey(at), { under: cast.leaf }),
    );
    return { ...cast, relay, gateway, flood };
  }

  test('is charged to its branch, and crowds out nobody else', async () => {
    const { operator, forecaster, retriever, root, gateway, flood } = await flooded(false);
    expect(tally(await gateway.give(...flood))).toEqual({ kept: 4, over_quota: 26 });
    const [sibling, child, late] = ['sibling', 'child', 'late'].map((name) => new Actor(name));
    const branch = operator.delegate(sibling);
    expect(await gateway.give(branch, sibling.delegate(child, { under: branch }))).toEqual(['kept', 'kept']);
    expect(await gateway.code(child)).toBe('ok');

    const headers = { 'X-Nostr-Chain': encodeChain([forecaster.delegate(late, { under: root })]) };
    expect(await gateway.code(late, { headers })).toBe('rate_limited');
    await gateway.give(retriever.revoke(flood[0]));
    expect(await gateway.code(late, { headers })).toBe('ok');
  });

  test('cannot hide a revocation, even past the bound on dead events', async () => {
    const { forecaster, retriever, root, leaf, relay, gateway, flood } = await flooded(true);
    const junk = Array.from({ length: 120 }, (_, at) => deletion(forecaster, [['e', someKey(at).pubkey]]));
    await publish(relay, ...flood, ...junk, forecaster.revoke(leaf));
    await expect.poll(() => gateway.code(retriever)).toBe('revoked');
    expect(
      await gateway.give(
        deletion(forecaster, [['e', someKey(999).pubkey]]),
        forecaster.delegate(someKey(1000), { under: root }),
      ),
    ).toEqual(['relayed', 'kept']);
  });
});
