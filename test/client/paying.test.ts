import { afterEach, describe, expect, test, vi } from 'vitest';
import { memoryStore, Purchases } from '../../shared/client/purchases.ts';
import { type Wallet } from '../../shared/index.ts';
import { type Bill, INVOICE_SECONDS, Market, PERIOD_SECONDS, SHOP } from '../support/market.ts';
import { tally } from '../support/story.ts';
import { error, type Model, MODELS, nodeOn, walletOn, withoutRelay } from '../support/wallet-models.ts';

afterEach(() => void vi.useRealTimers());
const pass = (seconds: number) => vi.setSystemTime(Date.now() + seconds * 1000);
const DAY = 86_400;

function setUp(model: Model = MODELS.albyHub, fates: Bill['state'][] = [], options = {}, feeMsat = 0) {
  const market = new Market();
  const wallet = withoutRelay(walletOn(market, model, fates, feeMsat));
  const asked = () => [...market.bills.values()].map((bill) => bill.asked).filter(Boolean);
  return { market, wallet, asked, agent: market.agent({ wallet, ...options }) };
}
const budgetOf = (totalSats: number) => ({ budget: { perCallSats: 110, totalSats } });
const many = async (count: number, call: (at: number) => Promise<string>) =>
  tally(await Promise.all(Array.from({ length: count }, (_, at) => call(at))));

describe('a payment in doubt', () => {
  test('that Alby Hub calls expired stays pending and charged, also once it is given up', async () => {
    const { market, agent } = setUp(MODELS.albyHub, ['in_flight', 'in_flight'], budgetOf(110));
    const outcomes = [];
    for (const seconds of [INVOICE_SECONDS + 61, INVOICE_SECONDS, PERIOD_SECONDS, 0]) {
      outcomes.push(await agent.outcome());
      pass(seconds);
    }
    expect(outcomes).toEqual(['payment_pending', 'payment_pending', 'payment_pending', 'over_budget']);
    expect([market.outSats, agent.spentSats]).toEqual([100, 110]);
  });

  test('can be given up by hand, and is still charged', async () => {
    const { market, agent } = setUp(MODELS.albyHub, ['in_flight']);
    await expect(agent(`${SHOP}/hourly/a`)).rejects.toThrow(
      /it is in flight.*before 20\d\d-.*giveUpPayments/,
    );
    expect([await agent.giveUpPayments(`${SHOP}/any`), await agent.outcome()]).toEqual([1, '200']);
    expect([await agent.giveUpPayments(SHOP), await agent.outcome()]).toEqual([0, '200']);
    expect([market.outSats, agent.spentSats]).toEqual([200, 210]);
  });

  test.each(Object.keys(MODELS))(
    'on %s, after a failure, the route recovers at the next call',
    async (name) => {
      const { market, agent } = setUp(MODELS[name], ['failed']);
      expect([await agent.outcome(), await agent.outcome(), market.out.length]).toEqual([
        expect.stringMatching(/^payment_/),
        '200',
        1,
      ]);
    },
  );

  test.each(Object.keys(MODELS))('on %s, no second invoice is paid while one is in flight', async (name) => {
    const { market, agent, asked } = setUp(MODELS[name], ['in_flight']);
    for (const seconds of [0, 0, INVOICE_SECONDS + 61, 0]) {
      expect(await agent.outcome()).toBe('payment_pending');
      pass(seconds);
    }
    market.land('paid');
    // With no look-up, nothing gives the preimage.
    expect(await agent.outcome()).toBe(name === 'payOnly' ? 'payment_pending' : '200');
    expect([asked().length, market.outSats]).toEqual([1, 100]);
  });

  test('is tried again where look-ups never get an answer', async () => {
    const { agent, asked } = setUp({ ...MODELS.lnbits, lookUp: () => undefined }, ['failed']);
    const outcomes = [await agent.outcome(), await agent.outcome(), await agent.outcome()];
    expect([outcomes, asked()]).toEqual([['payment_pending', 'payment_pending', '200'], [2]]);
  });

  test.each(
    Object.entries({
      ...MODELS,
      'a wallet that says it is in flight': {
        ...MODELS.lnbits,
        lookUp: () => ({ result: { state: 'pending' } }),
      },
      'a wallet that answers no look-up': { ...MODELS.lnbits, lookUp: () => undefined },
    }),
  )('for a year, on %s, is not replaced while it can be in flight, and then is', async (_, model) => {
    const { market, agent } = setUp(model, ['in_flight']);
    market.periodSeconds = 365 * DAY;
    await agent.outcome();
    for (const days of [2, 13]) {
      pass(days * DAY);
      expect([await agent.outcome(), market.outSats]).toEqual(['payment_pending', 100]);
    }
    pass(INVOICE_SECONDS + 61);
    expect([await agent.outcome(), market.outSats]).toEqual(['200', 200]);
    expect(agent.spentSats).toBeGreaterThanOrEqual(210);
  });

  test('that was paid is not lost when the wallet is away for a call, days later', async () => {
    let isAway = false;
    const lookUp = (bill: Bill) => (isAway ? undefined : MODELS.albyHub.lookUp(bill));
    const { market, agent } = setUp({ ...MODELS.albyHub, lookUp }, ['in_flight']);
    market.periodSeconds = 30 * DAY;
    await agent.outcome();
    market.land('paid');
    pass(2 * DAY);
    isAway = true;
    expect(await agent.outcome()).toBe('payment_pending');
    isAway = false;
    expect([await agent.outcome(), market.outSats]).toEqual(['200', 100]);
  });

  test("is free again once the invoice's time is over, where a node has no record of it", async () => {
    const { market, wallet } = setUp();
    const pay = vi.fn(wallet.pay.bind(wallet)).mockRejectedValueOnce(new Error('unreachable'));
    const agent = market.agent({ wallet: { ...wallet, pay, hasFullRecords: true } });
    await agent.outcome();
    pass(INVOICE_SECONDS + 61);
    expect([await agent.outcome(), agent.spentSats]).toEqual(['200', 100]);
  });

  test('is not replaced when a node fails the retry, while the first request may still reach it', async () => {
    const market = new Market();
    const node = nodeOn(market, ['failed']);
    const pay = vi.fn(node.pay.bind(node)).mockRejectedValueOnce(new Error('no answer'));
    const agent = market.agent({ wallet: { ...node, pay } });
    expect([await agent.outcome(), await agent.outcome()]).toEqual(['payment_pending', 'payment_pending']);
    await node.pay(...pay.mock.calls[0]!);
    expect([await agent.outcome(), market.outSats, agent.spentSats]).toEqual(['200', 100, 100]);
  });

  test('does not hang on a wallet that never returns, and takes its late answer', async () => {
    const { market, wallet } = setUp(MODELS.payOnly);
    const [asked, late] = [Promise.withResolvers<void>(), Promise.withResolvers<void>()];
    const pay: Wallet['pay'] = async (...args) => {
      const state = await wallet.pay(...args);
      asked.resolve();
      return late.promise.then(() => state);
    };
    const agent = market.agent({ wallet: { ...wallet, pay } });
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
    const first = agent.outcome();
    await asked.promise;
    await vi.advanceTimersByTimeAsync(120_000);
    expect(await first).toBe('payment_pending');
    late.resolve();
    expect([await agent.outcome(), market.outSats]).toEqual(['200', 100]);
  });
});

describe('the budget', () => {
  test('counts the whole reserve for a fee that is not named, and asks for it when room is short', async () => {
    const { market, agent } = setUp(MODELS.lnbits, [], budgetOf(215), 2000);
    expect([await agent.outcome(), agent.spentSats]).toEqual(['200', 110]);
    expect([await agent.outcome('/counted/a'), agent.spentSats, market.outSats]).toEqual(['200', 212, 204]);
  });

  test('gets back what a payment for another route held, once that has failed', async () => {
    const { market, agent } = setUp(MODELS.albyHub, ['in_flight'], budgetOf(110));
    expect([await agent.outcome(), await agent.outcome('/counted/a')]).toEqual([
      'payment_pending',
      'over_budget',
    ]);
    market.land('failed');
    expect([await agent.outcome('/counted/a'), agent.spentSats]).toEqual(['200', 100]);
  });
});

describe('the store', () => {
  test('that cannot be written stops the payment, and one that fails afterwards loses no preimage', async () => {
    const held = new Map<string, string>();
    const breaks = [true, false, true];
    const set = (origin: string, text: string) =>
      breaks.shift() ? Promise.reject(new Error('disk full')) : held.set(origin, text);
    const { market, agent } = setUp(MODELS.payOnly, [], { store: { get: (key) => held.get(key), set } });
    expect([await agent.outcome(), agent.spentSats, market.outSats]).toEqual(['disk full', 0, 0]);
    expect([await agent.outcome(), await agent.outcome(), market.outSats]).toEqual(['disk full', '200', 100]);
  });

  test('never drops an open payment to make room', async () => {
    const purchases = new Purchases(memoryStore());
    const put = (origin: string, scope: string, preimage?: string) =>
      purchases.put(origin, scope, {
        scope,
        route: '*',
        counted: false,
        macaroon: '',
        invoice: '',
        preimage,
      });
    await put('first', 'paid', 'ab'.repeat(32));
    for (let at = 0; at < 128; at++) await put('first', String(at));
    await expect(put('first', 'one more')).rejects.toThrow(/Too many payments are open/);
    for (let at = 0; at < 1001; at++) await put(`other ${at}`, '', 'ab'.repeat(32));
    expect([(await purchases.at('first')).length, await purchases.at('other 0')]).toEqual([128, []]);
  });
});

describe('parallel calls', () => {
  test('to any paths of a route share one challenge and one purchase, also when it runs out', async () => {
    const { market, agent } = setUp();
    const paths = (at: number) => [`/hourly/${at}`, '/hourly/oslo', `/free/${at}`][at % 3];
    for (const bills of [1, 2]) {
      expect(await many(90, (at) => agent.outcome(paths(at + 2)))).toEqual({ 200: 90 });
      expect([market.bills.size, market.out.length]).toEqual([bills, bills]);
      pass(INVOICE_SECONDS + PERIOD_SECONDS);
    }
  });

  test.each([
    [1, 110],
    [7, 60],
  ])('on a price for %i requests get one challenge for each purchase', async (requests, calls) => {
    const { market, agent } = setUp();
    market.requests = requests;
    expect(await many(calls, (at) => agent.outcome(`/counted/${at % 2}`))).toEqual({ 200: calls });
    expect([market.bills.size, market.out.length]).toEqual(Array(2).fill(Math.ceil(calls / requests)));
  });

  test('use up what an earlier process left of a counted credential, with few challenges', async () => {
    const store = new Map<string, string>();
    const { market, agent, wallet } = setUp(MODELS.albyHub, [], { store });
    market.requests = 30;
    await agent.outcome('/counted/a');
    const later = market.agent({ wallet, store });
    expect([await many(59, () => later.outcome('/counted/a')), market.out.length]).toEqual([{ 200: 59 }, 2]);
    expect(market.bills.size).toBeLessThanOrEqual(1 + 4);
  });

  test('lose no request that is given back after the next purchase', async () => {
    const { market, agent } = setUp();
    const slow = Promise.withResolvers<Response>();
    market.requests = 1;
    market.serve = ({ url }) => (url.endsWith('slow') ? slow.promise : new Response());
    const first = agent.outcome('/counted/slow');
    expect(await agent.outcome('/counted/quick')).toBe('200');
    slow.resolve(new Response(null, { status: 502 }));
    expect([await first, await agent.outcome('/counted/again'), market.outSats]).toEqual(['502', '200', 200]);
  });

  test.each([
    ['payment_failed', { ...MODELS.albyHub, pay: () => error('QUOTA_EXCEEDED') }, 1000],
    ['payment_pending', MODELS.coinos, 1000],
    ['over_budget', MODELS.albyHub, 50],
  ])('share %s too', async (code, model, totalSats) => {
    for (const route of ['hourly', 'counted']) {
      const { market, agent } = setUp(model, ['in_flight'], budgetOf(totalSats));
      const outcomes = await many(30, (at) => agent.outcome(`/${route}/${at}`));
      expect([outcomes, market.bills.size]).toEqual([{ [code]: 30 }, 1]);
    }
  });

  test('share one challenge after a purchase that failed, on its path and on a new one', async () => {
    const { market, agent } = setUp(MODELS.albyHub, ['failed']);
    expect(await agent.outcome('/hourly/0')).toBe('payment_failed');
    expect([await many(2, (at) => agent.outcome(`/hourly/${at}`)), market.bills.size]).toEqual([
      { 200: 2 },
      2,
    ]);
  });

  describe.each(['hourly', 'counted'])('where one %s route lies within another', (folder) => {
    function nested() {
      const { market, agent } = setUp();
      Object.assign(market, { wildcard: '*', requests: 100 });
      return { market, agent };
    }

    test('each get their own credential, with one challenge for each', async () => {
      const { market, agent } = nested();
      const outcomes = await many(40, (at) => agent.outcome(`/${folder}/${at % 2 ? 'gold/' : ''}${at}`));
      expect([outcomes, market.out.length, market.bills.size]).toEqual([{ 200: 40 }, 2, 2]);
    });

    test('share one challenge, though the credential that is held seems to fit', async () => {
      const { market, agent } = nested();
      await agent.outcome(`/${folder}/a`);
      const outcomes = await many(40, (at) => agent.outcome(`/${folder}/gold/${at % 7}`));
      expect([outcomes, market.out.length, market.bills.size]).toEqual([{ 200: 40 }, 2, 2]);
    });
  });

  test('to new paths of a folder that a credential was bought for do not wait for each other', async () => {
    const { market, agent } = setUp();
    await agent.outcome();
    const all = Promise.withResolvers<void>();
    let arrived = 0;
    market.serve = () => (++arrived === 5 && all.resolve(), all.promise.then(() => new Response()));
    // With the clock stopped, a call that waited for another would wait for ever.
    vi.useFakeTimers({ toFake: ['Date'] });
    expect(await many(5, (at) => agent.outcome(`/hourly/${at}`))).toEqual({ 200: 5 });
  });

  test('pay once to a service that turns down what it sold', async () => {
    const { market, wallet } = setUp();
    const fetch = (url: string, init: RequestInit) => {
      (init.headers as Headers).delete('authorization');
      return market.fetch(url, init);
    };
    const agent = market.agent({ wallet, fetch });
    expect([await many(10, () => agent.outcome()), market.outSats]).toEqual([{ 402: 10 }, 100]);
  });

  /** The service gives three invoices, and `/hourly/free-*` costs nothing. */
  function stingy() {
    const { market, wallet } = setUp();
    let challenges = 0;
    const fetch = async (url: string, init: RequestInit) => {
      if (url.includes('/free-')) return new Response();
      const response = await market.fetch(url, init);
      if (response.status !== 402) return response;
      const isPastLimit = ++challenges > 3;
      // A refusal needs no invoice, so it comes sooner.
      if (isPastLimit) return Response.json({ code: 'rate_limited' }, { status: 429 });
      return new Promise<Response>((resolve) => setTimeout(resolve, 20, response));
    };
    return { market, agent: market.agent({ wallet, fetch }) };
  }

  test('share one challenge however many free answers came before', async () => {
    const { market, agent } = stingy();
    await many(20, (at) => agent.outcome(`/hourly/free-${at}`));
    expect([await many(20, (at) => agent.outcome(`/hourly/${at}`)), market.bills.size]).toEqual([
      { 200: 20 },
      1,
    ]);
  });

  test('all pass when free answers let more go at once than the service has invoices for', async () => {
    const { market, agent } = stingy();
    const outcomes = await many(30, (at) => agent.outcome(`/hourly/${at < 15 ? 'free-' : ''}${at}`));
    expect([outcomes, market.out.length]).toEqual([{ 200: 30 }, 1]);
  });

  test('all pass when the service ends their credential early, and has too few invoices for them', async () => {
    const { market, agent } = stingy();
    await agent.outcome();
    market.out[0]!.opensUntil = 0;
    expect([await many(20, () => agent.outcome()), market.out.length]).toEqual([{ 200: 20 }, 2]);
  });

  test('to a free route are not held up for good by one that waits for the others', async () => {
    const { market, agent } = setUp();
    const all = Promise.withResolvers<void>();
    let arrived = 0;
    market.serve = () => {
      if (++arrived === 3) all.resolve();
      return all.promise.then(() => new Response());
    };
    expect(await many(3, () => agent.outcome('/free'))).toEqual({ 200: 3 });
  });
});

describe('an abort', () => {
  const never = new Promise<never>(() => {});
  const stopping = () => {
    const controller = new AbortController();
    return { signal: controller.signal, stop: () => controller.abort(new Error('stopped')) };
  };

  test('ends the wait for a payment, which the other calls still get', async () => {
    const { market, wallet } = setUp();
    const { signal, stop } = stopping();
    const agent = market.agent({ wallet: { ...wallet, pay: (...args) => (stop(), wallet.pay(...args)) } });
    const outcomes = await Promise.all(
      [{ signal }, { signal }, {}].map((init) => agent.outcome(undefined, init)),
    );
    expect([outcomes, market.bills.size, market.outSats]).toEqual([['stopped', 'stopped', '200'], 1, 100]);
  });

  test('before the wallet is asked pays nothing, and leaves the route open', async () => {
    const held = new Map<string, string>();
    const { signal, stop } = stopping();
    const store = { get: (key) => held.get(key), set: (key, text) => (stop(), held.set(key, text)) };
    const { agent, asked } = setUp(MODELS.payOnly, [], { store });
    expect(await agent.outcome(undefined, { signal })).toBe('stopped');
    await expect.poll(() => held.get(SHOP)).toContain('"purchases":[]');
    expect([asked(), agent.spentSats, await agent.outcome()]).toEqual([[], 0, '200']);
  });

  test.each([
    ['the store', (stop) => ({ store: { get: () => (stop(), never), set() {} } })],
    ['a fetch that ignores it', (stop) => ({ fetch: () => (stop(), never) })],
    [
      'a look-up',
      (stop) => ({ wallet: { pay: async () => ({ status: 'pending' }), track: () => (stop(), never) } }),
    ],
  ])('ends the wait for %s, and for a place in line', async (_, options) => {
    const { signal, stop } = stopping();
    const { agent } = setUp(MODELS.albyHub, [], options(stop));
    expect(await many(3, () => agent.outcome(undefined, { signal }))).toEqual({ stopped: 3 });
  });
});
