import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { type NostrEvent, unixNow } from '../../shared/index.ts';
import { KIND } from '../../shared/nostr/event.ts';
import { tempDir } from '../support/cleanup.ts';
import { attestations, delegations, times } from '../support/crowds.ts';
import { FORECAST, policyFor, startGateway } from '../support/gateway.ts';
import { NOSTR_RS, startStockRelay, STRFRY } from '../support/stock-relay.ts';
import { Actor, story, tally } from '../support/story.ts';

const DAY = 86_400;
const QUOTA = 20;

/** One branch, in which a manager has delegated to a flooder and to its sibling. */
function branch() {
  const past = { createdAt: unixNow() - 100 * DAY };
  const [operator, manager, flooder, sibling, newcomer] = [
    'operator',
    'manager',
    'flooder',
    'sibling',
    'newcomer',
  ].map((name) => new Actor(name, past));
  const issuedAt = past.createdAt;
  const root = operator.delegate(manager, { issuedAt });
  const [toFlooder, toSibling] = [flooder, sibling].map((to) =>
    manager.delegate(to, { under: root, issuedAt }),
  );
  const events = [operator.identity, root, toFlooder, toSibling, flooder.identity];
  return { operator, manager, flooder, sibling, newcomer, root, toFlooder, toSibling, events };
}

const longExpired = (at: number) => {
  const issuedAt = unixNow() - 50 * DAY + at;
  return { issuedAt, createdAt: issuedAt, expiresAt: issuedAt + 3600 };
};

describe.each(['a relay', '/v1/events'])("a branch's quota, with events from %s", (source) => {
  async function setting(more = {}) {
    const cast = branch();
    const relay = source === 'a relay' ? await startStockRelay(STRFRY) : undefined;
    const policy = policyFor([cast.operator], {
      relays: relay ? [relay.url] : [],
      limits: { quota: QUOTA },
      ...more,
    });
    const stateDir = tempDir();
    const start = () => startGateway(policy, { stateDir });
    const gateway = await start();

    /** Returns once the Mirror has met them: a relay pushes in order, and the operator's own room is never full. */
    async function publish(...events: NostrEvent[]) {
      if (!relay) return gateway.give(...events);
      const marker = new Actor('marker');
      relay.add(...events, cast.operator.delegate(marker));
      await expect.poll(() => gateway.code(marker)).toBe('ok');
    }
    await publish(...cast.events);
    expect([await gateway.code(cast.flooder), await gateway.code(cast.sibling)]).toEqual(['ok', 'ok']);
    return { ...cast, gateway, publish, start };
  }

  test('is not used up by 20 quotas of delegations that have long expired', async () => {
    const { manager, newcomer, root, gateway, publish } = await setting();
    await publish(...delegations(manager, root, 21 * QUOTA, longExpired));
    await publish(manager.delegate(newcomer, { under: root }));
    expect(await gateway.code(newcomer)).toBe('ok');
  });

  test.each(['revoked', 'retired'])('is free at once when a flooder is %s', async (end) => {
    const { manager, flooder, sibling, newcomer, root, toFlooder, gateway, publish } = await setting();
    await publish(...delegations(flooder, toFlooder, 3 * QUOTA));
    const refused = new Actor('refused');
    await publish(manager.delegate(refused, { under: root }));
    expect([(await gateway.verify(refused)).allow, await gateway.code(sibling)]).toEqual([false, 'ok']);

    await publish(
      end === 'revoked' ? manager.revoke(toFlooder) : flooder.successor({ gracePeriod: 0 }).identity,
    );
    await publish(manager.delegate(newcomer, { under: root }));
    expect(await gateway.code(newcomer)).toBe('ok');
  });

  test('is not taken by a thief who floods with a retired key', async () => {
    const { manager, flooder, newcomer, root, toFlooder, gateway, publish } = await setting();
    const successor = flooder.successor({ gracePeriod: 0 });
    await publish(successor.identity);
    await publish(...delegations(flooder, toFlooder, 21 * QUOTA));
    const worker = new Actor('worker');
    await publish(
      manager.delegate(newcomer, { under: root }),
      successor.delegate(worker, { under: toFlooder }),
    );
    expect([await gateway.code(newcomer), await gateway.code(worker)]).toEqual(['ok', 'ok']);
  });

  test('keeps a working chain when a flooder renews what it published expired', async () => {
    const { flooder, sibling, toFlooder, toSibling, gateway, publish, start } = await setting({
      resyncSeconds: 1,
    });
    const named = (at: number) => ({ d: `flood-${at}` });
    await publish(
      ...delegations(flooder, toFlooder, 3 * QUOTA, (at) => ({ ...named(at), ...longExpired(at) })),
    );
    const worker = new Actor('worker');
    await publish(sibling.delegate(worker, { under: toSibling }));
    expect(await gateway.code(worker)).toBe('ok');

    await publish(...delegations(flooder, toFlooder, 3 * QUOTA, named));
    // Housekeeping runs each second here.
    for (let round = 0; round < 6; round++) {
      expect([await gateway.code(sibling), await gateway.code(worker)]).toEqual(['ok', 'ok']);
      await sleep(500);
    }
    await gateway.stop();
    expect(await (await start()).code(worker)).toBe('ok');
  });
});

test('520 events in one second and a "d" of 200 characters, on strfry, lock out no sibling', async () => {
  const { operator, manager, flooder, sibling, newcomer, root, toFlooder, events } = branch();
  const createdAt = unixNow();
  const relay = await startStockRelay(STRFRY, [
    ...events,
    ...delegations(flooder, toFlooder, 520, () => ({ createdAt })),
    ...delegations(flooder, toFlooder, 1, () => ({ d: 'd'.repeat(200), createdAt: createdAt + 1 })),
  ]);
  const [policy, stateDir] = [policyFor([operator], { relays: [relay.url] }), tempDir()];
  const gateway = await startGateway(policy, { stateDir });
  await expect
    .poll(async () => (await gateway.send(`/v1/operators/${operator.pubkey}`)).json.relays, {
      interval: 1000,
    })
    .toMatchObject([{ state: 'live', cutShort: true }]);
  expect(await gateway.code(sibling)).toBe('ok');

  relay.add(manager.revoke(toFlooder), manager.delegate(newcomer, { under: root }));
  await expect.poll(() => gateway.code(flooder)).toBe('revoked');
  expect([await gateway.code(sibling), await gateway.code(newcomer)]).toEqual(['ok', 'ok']);
  await gateway.stop();
  expect(await (await startGateway(policy, { stateDir })).code(sibling)).toBe('ok');
  expect(relay.seen.refused).toBe(0);
});

test('a chain of two is read within a limit of 10 REQs a minute', async () => {
  const { operator, forecaster, retriever, leaf, events } = story();
  const relay = await startStockRelay({ ...NOSTR_RS, subscriptionsPerMinute: 10 }, events);
  const gateway = await startGateway(policyFor([operator], { relays: [relay.url] }));
  expect(await gateway.code(retriever)).toBe('ok');
  relay.add(forecaster.revoke(leaf));
  await expect.poll(() => gateway.code(retriever)).toBe('revoked');
  expect(relay.seen.requests).toBeLessThanOrEqual(10);
});

test('after a reset, 2,000 stored attestations answer while they are read again, within maxOutageSeconds', async () => {
  const [anchor, agent] = [new Actor('anchor'), new Actor('agent')];
  const reviewers = times(8, (at) => new Actor(`reviewer-${at}`));
  const relay = await startStockRelay(STRFRY, [
    anchor.identity,
    reviewers[7].attest(agent, 0.9),
    ...reviewers.flatMap((reviewer) => [anchor.attest(reviewer, 0.9), ...attestations(reviewer, 249)]),
  ]);
  const stateDir = tempDir();
  const routes = [{ ...FORECAST, trust: { anchors: [anchor.pubkey], min: 0.1 } }];
  const start = (maxOutageSeconds: number) =>
    startGateway(policyFor('any', { relays: [relay.url], maxOutageSeconds }, { routes }), { stateDir });
  const first = await start(300);
  await expect
    .poll(async () => (await first.send(`/v1/operators/${anchor.pubkey}`)).json, {
      interval: 1000,
      timeout: 100_000,
    })
    .toMatchObject({ followed: { trust: 2002 }, relays: [{ state: 'live' }] });
  expect(await first.code(agent)).toBe('ok');
  await first.stop();

  relay.slowDown(({ kinds }) => kinds?.includes(KIND.attestation));
  const second = await start(300);
  // The relay keeps answering, so this is no outage. Reading everything takes longer than a request may wait.
  const pages = setInterval(() => relay.finishSlowAnswers(), 2000);
  expect(await second.code(agent).finally(() => clearInterval(pages))).toBe('ok');
  await expect.poll(() => relay.slowAnswers).toBeGreaterThan(0);
  await second.stop();
  await sleep(1000);
  expect(await (await start(1)).code(agent)).toBe('state_stale');
});

test('known events that anyone posts do not go to the relays again', async () => {
  const { operator, forecaster, retriever, leaf, events } = story();
  const relays = [await startStockRelay(STRFRY, events), await startStockRelay(NOSTR_RS, events)];
  const gateway = await startGateway(policyFor([operator], { relays: relays.map(({ url }) => url) }));
  expect(await gateway.code(retriever)).toBe('ok');
  async function postFiveTimes(posted: NostrEvent[]) {
    const answers = await Promise.all(times(5, () => gateway.post('/v1/events', { events: posted }, null)));
    return tally(answers.flatMap(({ json }) => json.events.map(({ code }) => code)));
  }
  expect(await postFiveTimes(events)).toEqual({ known: 25 });
  expect(relays.map(({ seen }) => seen.events)).toEqual([0, 0]);
  expect(await postFiveTimes([forecaster.revoke(leaf)])).toEqual({ kept: 1, known: 4 });
  expect(relays.map(({ seen }) => seen.events)).toEqual([1, 1]);
});
