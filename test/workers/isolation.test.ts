import { describe, expect, test } from 'vitest';
import { MAX_TREE_SIZE } from '../../shared/discovery/tree.ts';
import { encodeChain, type NostrEvent, unixNow } from '../../shared/index.ts';
import { delegations, lineageUpTo, times } from '../support/crowds.ts';
import { policyFor, signed } from '../support/gateway.ts';
import { startProfiled } from '../support/profiling.ts';
import { startStockRelay, STRFRY } from '../support/stock-relay.ts';
import { Actor, NEED, someKey, story, tally } from '../support/story.ts';

test('500 invalid delegations from another branch, by a lineage of 64, leave an allow as it was, and add a fixed cost to a denial', async () => {
  const { operator, retriever, events } = story();
  const stranger = new Actor('stranger');
  const { first, identities } = lineageUpTo(stranger, 64);
  const under = operator.delegate(first);
  const gateway = await startProfiled(policyFor([operator]));
  await gateway.give(...events, under, ...identities);
  expect(await gateway.code(stranger)).toBe('ok');
  const measure = async () => [
    await gateway.leastWork(() => gateway.code(retriever)),
    await gateway.leastWork(() => gateway.code(retriever, { method: 'POST' })),
  ];
  const before = await measure();
  expect(before.map(({ result }) => result)).toEqual(['ok', 'out_of_scope']);

  const scope = { capabilities: ['weather', 'billing'], resources: [], actions: [] };
  const widened = (at: number) => ({ d: `widened-${at}`, delegatee: retriever.pubkey, scope });
  const flood = delegations(stranger, under, 500, widened);
  await gateway.give(...flood.slice(0, 16));
  const [, denialAt16] = await measure();
  await gateway.give(...flood.slice(16));
  const [allow, denial] = await measure();
  expect(allow).toMatchObject({ result: 'ok', signatures: 1, rows: before[0].rows });
  expect(allow.steps).toBeLessThanOrEqual(1.1 * before[0].steps);
  // To explain a denial, 16 of them are read and one is checked, however many there are.
  expect(denial).toMatchObject({ result: 'out_of_scope', signatures: 1, rows: denialAt16.rows });
  expect(denial.steps).toBeLessThanOrEqual(Math.min(1.1 * denialAt16.steps, 7 * before[1].steps));
});

test('/v1/verify/chain reads hops of 1,960 resources once, however many leaves share them', async () => {
  const [operator, agent] = [new Actor('operator'), new Actor('agent')];
  // Only this many fit in an event if each is one letter.
  const resources = times(1960, (at) => String.fromCharCode(97 + (at % 26)));
  const trunk: NostrEvent[] = [operator.identity];
  let holder = operator;
  for (const next of times(15, (at) => new Actor(`hop-${at}`))) {
    trunk.push(holder.delegate(next, { under: trunk.at(-1), resources }));
    holder = next;
  }
  const gateway = await startProfiled(policyFor('any'));
  function costWith(leavesToAgent: number) {
    const leaves = delegations(holder, trunk.at(-1)!, 112, (at) => ({
      d: `leaf-${at}`,
      delegatee: (at < leavesToAgent ? agent : someKey(at)).pubkey,
      scope: { capabilities: ['weather'], resources: ['z'], actions: [] },
    }));
    const need = { ...NEED, resource: 'z' };
    const input = { events: [...trunk, ...leaves], agent: agent.pubkey, operators: [operator.pubkey], need };
    return gateway.work(async () => (await gateway.post('/v1/verify/chain', input, null)).json);
  }
  const [plain, shared] = [await costWith(1), await costWith(112)];
  for (const cost of [plain, shared]) expect(cost).toMatchObject({ result: { code: 'ok' }, signatures: 128 });
  // A further leaf costs less than going through one list.
  expect((shared.steps - plain.steps) / 111).toBeLessThan(resources.length);
});

test('the overview of an orchestrator with 300 renewals and 1,000 workers is linear, cached, and behind decisions', async () => {
  const [operator, orchestrator, bystander] = ['operator', 'orchestrator', 'bystander'].map(
    (name) => new Actor(name),
  );
  const held = delegations(operator, operator.identity, 300, (at) => ({
    d: `renewal-${at}`,
    delegatee: orchestrator.pubkey,
    issuedAt: unixNow() - 300 + at,
  }));
  const events = [operator.delegate(bystander), ...held, ...delegations(orchestrator, held.at(-1)!, 1000)];
  const gateway = await startProfiled(policyFor([operator]));
  expect(tally(await gateway.give(operator.identity, ...events))).toEqual({ kept: 1302 });
  const decision = await gateway.leastWork(() => gateway.code(bystander));

  const path = `/v1/operators/${operator.pubkey}`;
  const input = { paths: [path, path, path], call: JSON.stringify({ request: signed(bystander) }) };
  const first = await gateway.work(async () => (await gateway.post('/meanwhile', input)).json);
  const again = await gateway.work(async () => (await gateway.send(path)).json);
  const { answers, decisions } = first.result;
  for (const { delegations: listed } of [...answers, again.result])
    expect(listed).toHaveLength(MAX_TREE_SIZE);
  expect(tally(decisions.map(({ code }) => code))).toEqual({ ok: decisions.length });

  const steps = first.steps - decisions.length * decision.steps;
  const longestWait = Math.max(...decisions.map((one) => one.steps));
  expect(steps).toBeLessThan(events.length * 2 * decision.steps);
  expect(again.steps).toBeLessThan(steps / 10);
  expect(longestWait).toBeLessThan(steps / 5);
});

test("an agent that sends no hint does not wait for another operator's Mirror, which is still syncing", async () => {
  const [{ operator, retriever, events }, other] = [story(), new Actor('other')];
  const relay = await startStockRelay(STRFRY, [...events, ...delegations(other, other.identity, 200)]);
  relay.slowDown(({ authors }) => authors?.includes(other.pubkey));
  const gateway = await startProfiled(policyFor([other, operator], { relays: [relay.url] }));
  for (let round = 0; round < 3; round++) {
    const { result, answered } = await gateway.work(() => gateway.code(retriever));
    expect({ result, answered }).toEqual({ result: 'ok', answered: [operator.pubkey] });
  }
  await expect.poll(() => relay.slowAnswers).toBeGreaterThan(0);
});

describe('with 64 operators, a chain of 112 KB from an unknown key', () => {
  const operators = times(64, (at) => new Actor(`operator-${at}`));

  /** The first hop is signed by a stranger, in `operator`'s name or its own. */
  async function present(top: (stranger: Actor, agent: Actor) => NostrEvent[]) {
    const [stranger, agent] = [new Actor('stranger'), new Actor('agent')];
    const chain = top(stranger, agent);
    const leaves = delegations(stranger, chain.at(-1)!, 120, (at) => ({
      d: `leaf-${at}`,
      delegatee: agent.pubkey,
    }));
    while (encodeChain(chain).length < 112_000) chain.push(leaves.pop()!);
    const gateway = await startProfiled(policyFor(operators));
    const headers = { 'X-Nostr-Chain': encodeChain(chain) };
    return { chain, ...(await gateway.work(() => gateway.code(agent, { headers }))) };
  }

  test('goes only to the Mirror that it names', async () => {
    const named = operators[37];
    const { chain, ...cost } = await present((stranger) => [named.identity, named.delegate(stranger)]);
    expect(cost).toMatchObject({ result: 'ok', asked: [named.pubkey], signatures: chain.length + 1 });
  });

  test('goes to one Mirror at most, if it names none', async () => {
    const { chain, shown, ...cost } = await present((stranger) => [stranger.identity]);
    expect(cost).toMatchObject({ result: 'untrusted_operator', signatures: chain.length + 1 });
    expect(shown.length).toBeLessThanOrEqual(1);
  });
});
