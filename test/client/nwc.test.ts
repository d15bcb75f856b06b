import { bytesToHex } from '@noble/hashes/utils.js';
import { nip04, nip44 } from 'nostr-tools';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { freePort, listen } from '../../cli/sandbox/loopback.ts';
import { agentFetch, NwcWallet, unixNow } from '../../shared/index.ts';
import { signEvent } from '../../shared/nostr/event.ts';
import { RelayConnection } from '../../shared/relays/connection.ts';
import { atEnd } from '../support/cleanup.ts';
import { echo } from '../support/echo.ts';
import { FORECAST, publish, startProxy, startRelay, startStandIn } from '../support/gateway.ts';
import { type Bill, INVOICE_SECONDS, Market } from '../support/market.ts';
import { Actor } from '../support/story.ts';
import { error, type Model, MODELS, walletOn } from '../support/wallet-models.ts';

const [node, relay] = [await startStandIn(), await startRelay()];
const gateway = await startProxy(
  'any',
  echo,
  { routes: [{ ...FORECAST, price: { sats: 10 } }] },
  node.secrets,
);

/** A NIP-47 wallet service that listens on the relays. It does not know a second copy of a request. */
async function serve(respond: (method: string, params) => unknown, modern = true, relays = [relay]) {
  const [service, app, methods] = [new Actor('service'), new Actor('app'), [] as string[]];
  const key = nip44.getConversationKey(service.secretKey, app.pubkey);
  const send = (kind: number, tags: string[][], content: string) =>
    publish(relays, signEvent({ kind, tags, content, created_at: unixNow() }, service.secretKey));
  await send(13194, modern ? [['encryption', 'nip44_v2']] : [], 'pay_invoice lookup_invoice');

  async function answer({ id, content }) {
    const { method, params } = JSON.parse(
      modern ? nip44.decrypt(content, key) : nip04.decrypt(service.secretKey, app.pubkey, content),
    );
    methods.push(method);
    const said = await respond(method, params);
    if (!said) return;
    const text = JSON.stringify({ result_type: method, ...said });
    const tags = [
      ['p', app.pubkey],
      ['e', id],
    ];
    await send(
      23195,
      tags,
      modern ? nip44.encrypt(text, key) : nip04.encrypt(service.secretKey, app.pubkey, text),
    );
  }
  for (const { url } of relays) {
    const connection = new RelayConnection(url, 30_000);
    atEnd({ stop: () => connection.close() });
    await connection.subscribe([{ kinds: [23194], authors: [app.pubkey] }], (event) => void answer(event));
  }

  function wallet(named: { url: string }[] = relays, timeoutMs = 30_000) {
    const list = named.map(({ url }) => `relay=${encodeURIComponent(url)}`).join('&');
    const secret = bytesToHex(app.secretKey);
    return new NwcWallet(`nostr+walletconnect://${service.pubkey}?${list}&secret=${secret}`, { timeoutMs });
  }
  return { methods, wallet };
}

/** One over the Lightning stand-in. `amend` can change or drop its answers. */
async function walletService(
  modern: boolean,
  amend = (_method: string, answer: object): object | undefined => answer,
) {
  const { methods, wallet } = await serve(async (method, params) => {
    const state = await (method === 'pay_invoice'
      ? node.wallet.pay(params.invoice, 0)
      : node.wallet.track(params.payment_hash));
    return amend(
      method,
      state.status === 'succeeded'
        ? { result: { preimage: state.preimage, fees_paid: 1000 } }
        : { error: { code: 'NOT_FOUND' } },
    );
  }, modern);
  const fetch = (perCallSats = 20, timeoutMs = 30_000) =>
    agentFetch({
      secretKey: new Actor('agent').secretKey,
      wallet: wallet([relay], timeoutMs),
      network: 'regtest',
      budget: { perCallSats, totalSats: 100 },
    });
  return { methods, fetch };
}
const URL = `${gateway.url}/forecast/oslo`;

test.each([
  ['NIP-44', true],
  ['NIP-04', false],
])('it pays with %s, and counts the fee', async (_, modern) => {
  const fetch = (await walletService(modern)).fetch();
  expect([(await fetch(URL)).status, fetch.spentSats]).toEqual([200, 11]);
});

test('the budget must have room for fees that NIP-47 cannot limit', async () => {
  const { fetch, methods } = await walletService(true);
  await expect(fetch(19)(URL)).rejects.toThrow(/10 sats and up to 10 in fees/);
  expect(methods).toEqual([]);
});

test.each([
  ['is lost', undefined],
  ['says PAYMENT_FAILED', { error: { code: 'PAYMENT_FAILED' } }],
])('where the answer %s, it looks the payment up', async (_, first) => {
  const { fetch, methods } = await walletService(true, (method, answer) =>
    method === 'pay_invoice' ? first : answer,
  );
  expect((await fetch(20, 3000)(URL)).status).toBe(200);
  expect([...new Set(methods)]).toEqual(['pay_invoice', 'lookup_invoice']);
  expect(methods.lastIndexOf('pay_invoice')).toBe(0);
});

test('a refusal frees the budget, and a bad connection string is not repeated', async () => {
  const fetch = (await walletService(true, () => ({ error: { code: 'INSUFFICIENT_BALANCE' } }))).fetch();
  await expect(fetch(URL)).rejects.toMatchObject({ code: 'payment_failed' });
  expect(fetch.spentSats).toBe(0);
  expect(() => new NwcWallet('secret=hunter2')).toThrow(/^The wallet connection must look like [^2]*$/);
});

describe('with a wallet that answers as real ones do', () => {
  afterEach(() => void vi.useRealTimers());
  async function setUp(model: Model, fates: Bill['state'][], totalSats = 1000) {
    const market = new Market();
    const { wallet } = await serve(walletOn(market, model, fates));
    const agent = market.agent({ wallet: wallet(), budget: { perCallSats: 110, totalSats } });
    return { market, agent, asked: () => [...market.bills.values()].map(({ asked }) => asked) };
  }

  test('a payment that Alby Hub calls expired stays pending, and charged', async () => {
    const { market, agent } = await setUp(MODELS.albyHub, ['in_flight', 'in_flight', 'in_flight'], 110);
    for (let time = 0; time < 3; time++) {
      expect([await agent.outcome(), agent.spentSats, market.outSats]).toEqual(['payment_pending', 110, 100]);
      vi.setSystemTime(Date.now() + (INVOICE_SECONDS + 61) * 1000);
    }
  });

  test('a connection that may not look up tries the same invoice again', async () => {
    const { agent, asked } = await setUp(MODELS.payOnly, ['failed']);
    expect([await agent.outcome(), await agent.outcome(), asked()]).toEqual([
      'payment_pending',
      '200',
      [2, 0],
    ]);
  });

  test('one that forgets a payment in flight, and refuses the retry, is given no second invoice', async () => {
    const pay: Model['pay'] = (...args) => MODELS.forgetful.pay(...args) ?? error('INTERNAL');
    const { agent, asked } = await setUp({ ...MODELS.forgetful, pay }, ['in_flight']);
    for (let time = 0; time < 3; time++) expect(await agent.outcome()).toBe('payment_pending');
    expect([asked(), agent.spentSats]).toEqual([[3, 0, 0], 110]);
  });
});

describe('a connection string with several relays', () => {
  const down = async () => ({ url: `ws://127.0.0.1:${await freePort()}` });
  async function silent() {
    const server = atEnd(await listen(() => {}));
    server.server.on('upgrade', (_, socket) => atEnd({ stop: () => socket.destroy() }));
    return { url: server.url.replace('http', 'ws') };
  }

  test.each([
    ['is down', down],
    ['never answers', silent],
    ['has lost the wallet', () => startRelay()],
    ['is no relay URL', async () => ({ url: 'relay.example' })],
  ])('pays where the first %s', async (_, first) => {
    const market = new Market();
    const { wallet, methods } = await serve(walletOn(market, MODELS.albyHub));
    const agent = market.agent({ wallet: wallet([await first(), relay]) });
    expect([await agent.outcome(), methods]).toEqual(['200', ['pay_invoice']]);
  });

  test('gives a wallet that listens on both one request, and believes no refusal of a second copy', async () => {
    const relays = [await startRelay(), relay];
    const quick = await serve(() => error('INSUFFICIENT_BALANCE'), true, relays);
    expect([(await quick.wallet().pay('lnbc1')).status, quick.methods]).toEqual(['failed', ['pay_invoice']]);
    const slow = await serve(() => slow.methods.length > 1 && error('INSUFFICIENT_BALANCE'), true, relays);
    await expect(slow.wallet(relays, 6000).pay('lnbc1')).rejects.toThrow(/INSUFFICIENT_BALANCE/);
  });

  test('keeps the preimage of a slow payment whose second copy is refused first', async () => {
    const [market, relays] = [new Market(), [await startRelay(), relay]];
    const service = walletOn(market, MODELS.payOnly);
    const refused = Promise.withResolvers<void>();
    const { wallet } = await serve(
      async (method, params) => {
        const answer = service(method, params);
        if (answer.result) await refused.promise;
        else setTimeout(() => refused.resolve(), 300);
        return answer;
      },
      true,
      relays,
    );
    expect([await market.agent({ wallet: wallet() }).outcome(), market.outSats]).toEqual(['200', 100]);
  });

  test('that are all down has paid nothing for certain', async () => {
    const { wallet } = await serve(() => {});
    const agent = new Market().agent({ wallet: wallet([await down(), await down()]) });
    expect([await agent.outcome(), agent.spentSats]).toEqual(['payment_failed', 0]);
  });
});
