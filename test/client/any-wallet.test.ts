import fc from 'fast-check';
import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { type PaymentState, unixNow, type Wallet } from '../../shared/index.ts';
import { type Bill, INVOICE_SECONDS, Market, PERIOD_SECONDS } from '../support/market.ts';
import {
  type Answer,
  error,
  type Model,
  MODELS,
  nodeOn,
  walletOn,
  withoutRelay,
} from '../support/wallet-models.ts';

// The three rules of paying, against a ledger of what really left. A wallet may answer anything at any step, but for what
// no client could survive: that the only attempt failed when it did not, or a fee that is lower than it was.

beforeEach(() => void vi.useFakeTimers({ toFake: ['Date'] }));
afterEach(() => void vi.useRealTimers());
const pass = (seconds: number) => vi.setSystemTime(Date.now() + seconds * 1000);

const CODES = 'PAYMENT_FAILED INTERNAL OTHER NOT_FOUND RESTRICTED RATE_LIMITED INSUFFICIENT_BALANCE'.split(
  ' ',
);
const maybe = <T>(...values: T[]) => fc.constantFrom(undefined, ...values);
const anyAnswer = fc.oneof(
  { weight: 3, arbitrary: fc.constant('honest') },
  fc.constantFrom('silent', 'late', {}, { error: 'no' }, { error: {} }, { result: 7 }),
  { weight: 2, arbitrary: fc.constantFrom(...CODES).map(error) },
  {
    weight: 3,
    arbitrary: fc.record({
      result: fc.record({
        state: maybe<unknown>('pending', 'settled', 'expired', 'failed', 'FAILED', 'accepted', '', 3),
        preimage: maybe<unknown>(null, '', '0'.repeat(64), 'ab'.repeat(32), 'an-id', 5),
        fees_paid: maybe<unknown>(null, 'some', 10_000),
        type: maybe('incoming', 'outgoing'),
      }),
    }),
  },
);

const step = fc.oneof(
  {
    weight: 5,
    arbitrary: fc.record({
      call: fc.array(fc.constantFrom('/hourly/a', '/hourly/b', '/counted/a'), { minLength: 1, maxLength: 3 }),
    }),
  },
  { weight: 2, arbitrary: fc.record({ wait: fc.constantFrom(5, INVOICE_SECONDS + 61, PERIOD_SECONDS) }) },
  fc.record({ land: fc.constantFrom('paid' as const, 'failed' as const) }),
  fc.constant({ restart: true }),
);

const story = fc.record({
  steps: fc.array(step, { minLength: 4, maxLength: 9 }),
  model: fc.constantFrom(...(Object.keys(MODELS) as (keyof typeof MODELS)[])),
  answers: fc.array(anyAnswer, { maxLength: 16, size: 'max' }),
  fates: fc.array(fc.constantFrom<Bill['state']>('in_flight', 'failed', 'paid'), { maxLength: 5 }),
  feeMsat: fc.constantFrom(0, 3000, 10_000),
  totalSats: fc.constantFrom(110, 325, 5000),
  /** A wallet of the user's own gives states, and not NIP-47 answers. So does a node. */
  kind: fc.constantFrom('nwc', 'own', 'node'),
});

/** The model does its work, and the script decides what is said about it. A late request is handled after its timeout. */
function scripted(market: Market, model: Model, answers: unknown[], late: (() => unknown)[]): Model {
  const say = (bill: Bill, answer: unknown, honest: Answer): Answer => {
    if (answer === 'silent' || answer === 'late') return undefined;
    const saysFailed = /RESTRICTED|RATE_LIMITED|INSUFFICIENT|"failed"/i.test(JSON.stringify(answer ?? ''));
    const isAlive = market.out.includes(bill) || late.length > 0;
    const isFatalLie = saysFailed && isAlive && (bill.asked === 1 || unixNow() > bill.expiresAt);
    return answer === undefined || answer === 'honest' || isFatalLie ? honest : (answer as Answer);
  };
  return {
    pay(bill, send) {
      const answer = answers.shift();
      if (answer === 'late') return void late.push(() => model.pay(bill, send));
      return say(bill, answer, model.pay(bill, send));
    },
    lookUp: (bill) => say(bill, answers.shift(), model.lookUp(bill)),
  };
}

/** Where the NIP-47 reader would throw, this gives nonsense or "unknown". */
function sloppy(wallet: Wallet): Wallet {
  const odd = [
    undefined,
    { status: 'unknown' },
    { status: 'done' },
    { status: 'succeeded' },
  ] as PaymentState[];
  let turn = 0;
  return {
    pay: (invoice, maxFeeMsat) => wallet.pay(invoice, maxFeeMsat).catch(() => odd[turn++ % odd.length]!),
    track: (hash) => wallet.track(hash).catch(() => odd[turn++ % odd.length]!),
  };
}

/** A node does not lie, but its answer may be lost, and a request may reach it late. */
function distant(node: Wallet, answers: unknown[], late: (() => unknown)[]): Wallet {
  async function ask(call: () => Promise<PaymentState>): Promise<PaymentState> {
    const answer = answers.shift() ?? 'honest';
    if (answer === 'honest' || Object.hasOwn(answer, 'error')) return call();
    const unheard = () => call().catch(() => {});
    if (answer === 'silent') await unheard();
    else late.push(unheard);
    throw new Error('no answer');
  }
  return {
    ...node,
    pay: (invoice, maxFeeMsat) => ask(() => node.pay(invoice, maxFeeMsat)),
    track: (hash) => ask(() => node.track(hash)),
  };
}

test('whatever a wallet answers: one invoice a purchase, no more than the budget, and no route closed for good', async () => {
  const seen = new Set<string>();
  const holds = fc.asyncProperty(story, async ({ steps, totalSats, feeMsat, kind, ...given }) => {
    const [market, store, late] = [new Market(), new Map<string, string>(), [] as (() => unknown)[]];
    const [answers, fates] = [[...given.answers], [...given.fates]];
    const model = scripted(market, MODELS[given.model], answers, late);
    const nwc = withoutRelay(walletOn(market, model, fates, feeMsat));
    const node = distant(nodeOn(market, fates, feeMsat), answers, late);
    const wallet = { nwc, own: sloppy(nwc), node }[kind];
    const budget = { perCallSats: 110, totalSats };
    const start = (total = totalSats) =>
      market.agent({
        wallet: kind === 'own' ? { ...wallet, feeReserveMsat: () => 10_000 } : wallet,
        store,
        budget: { ...budget, totalSats: total },
      });
    let [agent, chargedEarlier] = [start(), 0];

    function audit() {
      expect(agent.spentSats).toBeLessThanOrEqual(totalSats);
      expect(market.outSats).toBeLessThanOrEqual(chargedEarlier + agent.spentSats);
      const live = market.out.filter(({ usesLeft, opensUntil }) => usesLeft > 0 && unixNow() < opensUntil);
      expect(new Set(live.map(({ route }) => route)).size).toBe(live.length);
    }

    for (const next of steps) {
      if ('wait' in next) pass(next.wait);
      else if ('restart' in next) [chargedEarlier, agent] = [chargedEarlier + agent.spentSats, start()];
      else if ('land' in next) {
        for (const handle of late.splice(0)) handle();
        market.land(next.land);
      } else {
        const before = market.bills.size;
        const outcomes = await Promise.all(next.call.map((path) => agent.outcome(path)));
        for (const outcome of outcomes) {
          expect(outcome).toMatch(/^(200|payment_pending|payment_failed|over_budget)$/);
          seen.add(outcome);
        }
        const challenged = [...market.bills.values()].slice(before).map(({ route }) => route);
        expect(challenged.filter((route) => route === '/hourly/:id').length).toBeLessThanOrEqual(1);
        expect(challenged.filter((route) => route === '/counted/:id').length).toBeLessThanOrEqual(1);
      }
      audit();
    }
    if ([...market.bills.values()].some(({ asked }) => asked > 1)) seen.add('the same invoice again');

    // The wallet is itself again, and what is in flight stays there. The period of any credential is the longest wait.
    answers.length = fates.length = late.length = 0;
    pass(INVOICE_SECONDS + PERIOD_SECONDS);
    const later = start(5000);
    expect([await later.outcome('/hourly/a'), await later.outcome('/counted/a')]).toEqual(['200', '200']);
  });
  await fc.assert(holds, { numRuns: Number(process.env.WALLET_RUNS ?? 120) });
  expect([...seen].sort()).toEqual([
    '200',
    'over_budget',
    'payment_failed',
    'payment_pending',
    'the same invoice again',
  ]);
});
