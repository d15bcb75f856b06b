import { setTimeout as sleep } from 'node:timers/promises';
import { verifyEvent } from 'nostr-tools/pure';
import { expect, test } from 'vitest';
import { unixNow } from '../../shared/index.ts';
import { policyFor, publish, startGateway, startRelay } from '../support/gateway.ts';
import { scriptedRelay } from '../support/scripted-relay.ts';
import { Actor, someKey, story } from '../support/story.ts';

const { operator, forecaster, retriever, root, leaf, events } = story();
const revocation = forecaster.revoke(leaf);
const over = (relays: { url: string }[], more = {}) =>
  startGateway(policyFor([operator], { relays: relays.map(({ url }) => url), ...more }));

test("one answers EOSE at once with nothing, and the slower one's events still count", async () => {
  const hasty = await scriptedRelay(({ serve }) => serve([]));
  const slow = await scriptedRelay(({ serve }) => setTimeout(() => serve(events), 200));
  expect(await (await over([hasty, slow])).code(retriever)).toBe('ok');
});

test('a revocation that only a slow relay holds is waited for', async () => {
  const slow = await scriptedRelay(({ serve }) => setTimeout(() => serve([revocation]), 200));
  expect(await (await over([await startRelay(events), slow])).code(retriever)).toBe('revoked');
});

test('a silent relay is passed over, and alone it gives a 503, not a denial', async () => {
  const silent = await scriptedRelay(() => {});
  const [helped, alone] = [await over([silent, await startRelay(events)]), await over([silent])];
  expect(await Promise.all([helped.code(retriever), alone.code(retriever)])).toEqual(['ok', 'state_stale']);
});

test('a Mirror that has never synced is stale', async () => {
  const relay = await startRelay(events);
  await relay.stop();
  const gateway = await over([relay]);
  expect(await gateway.give(...events)).toEqual(events.map(() => 'kept'));
  expect(await gateway.verify(retriever)).toMatchObject({
    code: 'state_stale',
    headers: { 'Retry-After': '5' },
  });
});

test('a connection that has died without a word goes stale', async () => {
  let isDead = false;
  const relay = await scriptedRelay(({ serve }) => isDead || serve(events));
  const gateway = await over([relay], { maxOutageSeconds: 2 });
  expect(await gateway.code(retriever)).toBe('ok');
  isDead = true;
  await sleep(2100);
  expect(await gateway.code(retriever)).toBe('state_stale');
});

test('a relay that refuses every request does not pass for an empty one', async () => {
  const refusing = await scriptedRelay(({ send, id }) => send('CLOSED', id, 'restricted: members only'));
  expect(await (await over([refusing])).code(retriever)).toBe('state_stale');
});

test('junk between the events does no harm', async () => {
  const noisy = await scriptedRelay(({ socket, send, serve, id }) => {
    for (const junk of ['{', 'null', '[]', '["EVENT"]', 'x'.repeat(200_000), Buffer.of(0, 255)])
      socket.send(junk);
    send('EVENT', id, { id: leaf.id, created_at: 1, tags: 5 });
    send('NOTICE', '\u001b[2J hello');
    serve(events);
  });
  const gateway = await over([noisy]);
  expect(await gateway.code(retriever)).toBe('ok');
  expect((await gateway.send(`/v1/operators/${operator.pubkey}`)).json.relays).toMatchObject([
    { notice: '"\\u001b[2J hello"' },
  ]);
});

test('a relay that wants a NIP-42 login gets one', async () => {
  const known = new WeakSet();
  const relay = await scriptedRelay(
    ({ socket, send, serve, id }) => {
      if (known.has(socket)) return serve(events);
      send('AUTH', 'riddle');
      send('CLOSED', id, 'auth-required: log in');
    },
    {
      onOther([type, event], socket) {
        if (
          type !== 'AUTH' ||
          !verifyEvent(event) ||
          !event.tags.some((tag) => tag.join() === 'challenge,riddle')
        )
          return;
        known.add(socket);
        socket.send(JSON.stringify(['OK', event.id, true, '']));
      },
    },
  );
  expect(await (await over([relay])).code(retriever)).toBe('ok');
});

const crowd = Array.from({ length: 70 }, (_, at) => operator.delegate(someKey(at)));
const isLarge = (filters) => filters.some(({ authors = [] }) => authors.length > 32);

test.each([
  [
    'CLOSED',
    ({ filters, send, serve, id }, all) =>
      isLarge(filters) ? send('CLOSED', id, 'invalid: too many authors') : serve(all),
    {},
  ],
  [
    'NOTICE',
    ({ filters, send, serve }, all) => (isLarge(filters) ? send('NOTICE', 'filter too large') : serve(all)),
    {},
  ],
  ['hanging up', ({ serve }, all) => serve(all), { maxPayload: 3000 }],
])('a relay that limits filters, and says so by %s, is still read whole', async (_, script, options) => {
  const gateway = await over([
    await scriptedRelay((exchange) => script(exchange, [...crowd, ...events]), options),
  ]);
  await expect.poll(() => gateway.code(retriever)).toBe('ok');
});

test('a subscription that the relay ends is opened again', async () => {
  let held = events;
  const subscriptions = [];
  const relay = await scriptedRelay((exchange) => {
    subscriptions.push(exchange);
    exchange.serve(held);
  });
  const gateway = await over([relay]);
  expect(await gateway.code(retriever)).toBe('ok');
  held = [revocation];
  for (const { send, id } of subscriptions.splice(0)) send('CLOSED', id, 'error: shutting down');
  await expect.poll(() => gateway.code(retriever)).toBe('revoked');
});

test('an event that a relay never pushed is found by the next resync', async () => {
  const relay = await startRelay(events);
  const gateway = await over([relay], { resyncSeconds: 1 });
  expect(await gateway.code(retriever)).toBe('ok');
  relay.repository.upsert(revocation);
  await expect.poll(() => gateway.code(retriever)).toBe('revoked');
});

test('a flooded d is reported, and the successor is still found when it calls', async () => {
  const next = forecaster.successor({ createdAt: unixNow() - 100, gracePeriod: 0 });
  const flood = Array.from(
    { length: 60 },
    () => new Actor('forecaster', { createdAt: next.identity.created_at }).identity,
  );
  const held = [...events, ...flood, next.identity];
  const relay = await scriptedRelay(({ filters, serve }) => {
    for (const filter of filters) filter.limit = Math.min(filter.limit, 50);
    serve(held);
  });
  const gateway = await over([relay]);
  expect(await gateway.verify(forecaster)).toMatchObject({ code: 'ok', warnings: ['search_cut_short'] });
  expect([await gateway.code(next), await gateway.code(forecaster)]).toEqual(['ok', 'key_retired']);
});

test('more than a page in one second is read where the relay allows it, and is still reported', async () => {
  const createdAt = leaf.created_at;
  const second = Array.from({ length: 520 }, (_, at) =>
    forecaster.delegate(someKey(at), { under: root, createdAt }),
  );
  const gateway = await over([await startRelay([...events, ...second], { limit: 1000 })]);
  await expect
    .poll(() => gateway.verify(retriever))
    .toMatchObject({ code: 'ok', warnings: ['search_cut_short'] });
  expect((await gateway.send(`/v1/operators/${operator.pubkey}`)).json.followed.authority).toBe(523);
});

test('an idle Mirror closes its sockets, and catches up before it answers again', async () => {
  const relay = await startRelay(events);
  const gateway = await over([relay], { idleSeconds: 1 });
  expect(await gateway.code(retriever)).toBe('ok');
  await expect.poll(() => relay.connections).toBe(0);
  await publish(relay, revocation);
  expect(await gateway.code(retriever)).toBe('revoked');
});
