import { secp256k1 } from '@noble/curves/secp256k1.js';
import { describe, expect, test, vi } from 'vitest';
import { listen } from '../../cli/sandbox/loopback.ts';
import { standInInvoice } from '../../cli/sandbox/stand-in-invoice.ts';
import {
  agentFetch,
  type AgentFetchOptions,
  Lnd,
  macaroonToBase64,
  mintMacaroon,
  unixNow,
  type Wallet,
} from '../../shared/index.ts';
import { challengeHeader } from '../../shared/l402/headers.ts';
import { bearerIdentifier, boundIdentifier } from '../../shared/l402/identifier.ts';
import { atEnd } from '../support/cleanup.ts';
import { echo } from '../support/echo.ts';
import { startProxy, startStandIn } from '../support/gateway.ts';
import { Actor, someKey, tally } from '../support/story.ts';

const node = await startStandIn();
const elsewhere = atEnd(
  await listen((request, response) =>
    request.url === '/back'
      ? response.writeHead(307, { Location: `${gateway.url}/free/x` }).end()
      : echo(request, response),
  ),
);
const weather = { capability: 'weather' };
const routes = [
  { path: '/hourly/:city', ...weather, price: { sats: 10 } },
  { path: '/counted', ...weather, price: { sats: 10, requests: 5 } },
  { path: '/free/*', ...weather },
];
const upstream = (request, response) => {
  const { searchParams } = new URL(request.url, 'http://upstream');
  return searchParams.has('to')
    ? response.writeHead(Number(searchParams.get('status')), { Location: searchParams.get('to')! }).end()
    : echo(request, response);
};
const gateway = await startProxy('any', upstream, { routes }, node.secrets);

function agent(options: Partial<AgentFetchOptions> = {}) {
  const fetch = agentFetch({
    secretKey: new Actor('agent').secretKey,
    wallet: node.wallet,
    network: 'regtest',
    budget: { perCallSats: 15, totalSats: 100 },
    ...options,
  });
  const outcome = (path = '/hourly/oslo') =>
    fetch(gateway.url + path).then(
      ({ status }) => String(status),
      ({ code, message }) => code ?? message,
    );
  return Object.assign(fetch, { outcome });
}
const paidInvoices = () => [...node.invoices.values()].filter(({ paid }) => paid).length;
const walletWith = (changes: Partial<Wallet>): Wallet => ({
  pay: (...args) => node.wallet.pay(...args),
  track: (hash) => node.wallet.track(hash),
  ...changes,
});

describe('signing', () => {
  const form = new FormData();
  form.set('file', new Blob([Uint8Array.of(0, 255)]), 'a.bin');

  test.each([
    ['FormData', form, /name="file"/],
    ['a Blob', new Blob(['bløb']), /^bløb$/],
    ['a stream', new Blob(['one', 'two']).stream(), /^onetwo$/],
    ['URLSearchParams', new URLSearchParams({ a: 'b c' }), /^a=b\+c$/],
  ])('covers the bytes that are sent for %s', async (_, body, sent) => {
    const seen = await (await agent()(`${gateway.url}/hourly/oslo#part`, { method: 'POST', body })).json();
    const text = Buffer.from(seen.body, 'hex').toString();
    expect(text).toMatch(sent);
    expect(text).toContain(/boundary=(.*)/.exec(seen.headers['content-type'])?.[1] ?? '');
  });

  test('states the URL that it signed, where that may be respelt on the way', async () => {
    const normalising = (url: string, init: RequestInit) => fetch(url.replace('%41', 'A'), init);
    expect(await agent({ fetch: normalising }).outcome('/free/%41%62')).toBe('200');
  });

  test('takes a Request, and two identical POSTs both pass', async () => {
    const fetch = agent();
    const responses = await Promise.all(
      [1, 2].map(() => fetch(new Request(`${gateway.url}/free/x?`, { method: 'POST', body: 'same' }))),
    );
    expect(responses.map(({ status }) => status)).toEqual([200, 200]);
  });
});

describe('the budget', () => {
  test('without one, nothing is paid', async () => {
    const before = paidInvoices();
    expect([await agent({ budget: undefined }).outcome(), paidInvoices()]).toEqual(['402', before]);
    expect(() => agent({ budget: { perCallSats: 5 } })).toThrow(/totalSats: required/);
  });

  test('holds for one call, and in total among parallel calls', async () => {
    expect(await agent({ budget: { perCallSats: 9, totalSats: 100 } }).outcome()).toBe('over_budget');
    const fetch = agent({ budget: { perCallSats: 15, totalSats: 15 } });
    expect([tally(await Promise.all([fetch.outcome(), fetch.outcome('/counted')])), fetch.spentSats]).toEqual(
      [{ 200: 1, over_budget: 1 }, 10],
    );
  });

  test('includes fees', async () => {
    node.feeMsat = 2500;
    atEnd({ stop: () => (node.feeMsat = 0) });
    const [tight, roomy] = [12, 13].map((perCallSats) => agent({ budget: { perCallSats, totalSats: 100 } }));
    expect([await tight.outcome(), tight.spentSats, await roomy.outcome(), roomy.spentSats]).toEqual([
      'payment_failed',
      0,
      '200',
      12.5,
    ]);
  });
});

describe('credentials', () => {
  test('more parallel calls than the service has invoices for buy once, and later ones ask for none', async () => {
    const fetch = agent();
    const calls = Array.from({ length: 80 }, (_, at) => fetch.outcome(`/hourly/${at}`));
    expect(tally(await Promise.all(calls))).toEqual({ 200: 80 });
    const invoices = node.invoices.size;
    expect([await fetch.outcome('/hourly/rome'), fetch.spentSats, node.invoices.size]).toEqual([
      '200',
      10,
      invoices,
    ]);
  });

  test('parallel calls on a counted route buy no more than they use', async () => {
    const fetch = agent();
    expect([
      tally(await Promise.all(Array.from({ length: 12 }, () => fetch.outcome('/counted')))),
      fetch.spentSats,
    ]).toEqual([{ 200: 12 }, 30]);
  });

  test('a stored one outlives the process, and an expired one is replaced once', async () => {
    const own = { secretKey: new Actor('agent').secretKey, store: new Map<string, string>() };
    await agent(own).outcome();
    const later = agent(own);
    expect([await later.outcome(), later.spentSats]).toEqual(['200', 0]);
    own.store.set(gateway.url, own.store.get(gateway.url)!.replace(/"expiresAt":\d+/, '"expiresAt":1'));
    expect([await Promise.all([later.outcome(), later.outcome()]), later.spentSats]).toEqual([
      ['200', '200'],
      10,
    ]);
    own.store.set(gateway.url, '{"version":2}');
    expect(await later.outcome()).toMatch(/from a newer release/);
  });
});

describe('a payment call that times out', () => {
  test('in flight is tracked, and paid once', async () => {
    const late = new Lnd({
      url: node.url,
      macaroon: node.payMacaroon,
      paymentTimeoutMs: 500,
      fetch: async (url, init) => {
        const response = await fetch(url, init);
        return url.endsWith('/send')
          ? new Promise((_, reject) => init.signal!.addEventListener('abort', reject))
          : response;
      },
    });
    const [call, before] = [agent({ wallet: late }), paidInvoices()];
    expect([await call.outcome(), call.spentSats, paidInvoices() - before]).toEqual(['200', 10, 1]);
  });

  test('and cannot be tracked blocks a second payment, also after a restart', async () => {
    const own = { secretKey: new Actor('agent').secretKey, store: new Map<string, string>(), trackMs: 0 };
    const pay = vi.fn(async (invoice: string) => {
      await node.wallet.pay(invoice, 0);
      throw new Error('timed out');
    });
    const blind = agent({ ...own, wallet: { pay, track: () => Promise.reject(new Error('unreachable')) } });
    expect([await blind.outcome(), await blind.outcome(), blind.spentSats]).toEqual([
      'payment_pending',
      'payment_pending',
      15,
    ]);
    expect([await agent({ ...own, wallet: walletWith({ pay }) }).outcome(), pay.mock.calls.length]).toEqual([
      '200',
      1,
    ]);
  });

  test('before the wallet saw it is retried with the same invoice', async () => {
    const pay = vi
      .fn((invoice: string) => node.wallet.pay(invoice, 0))
      .mockRejectedValueOnce(new Error('timed out'));
    const fetch = agent({ wallet: walletWith({ pay }) });
    expect([await fetch.outcome(), await fetch.outcome(), fetch.spentSats]).toEqual([
      'payment_pending',
      '200',
      10,
    ]);
    expect(pay.mock.calls[1][0]).toBe(pay.mock.calls[0][0]);
  });
});

describe('a dishonest service', () => {
  const [actor, paymentHash] = [new Actor('agent'), 'ab'.repeat(32)];
  const terms = {
    sats: 10,
    paymentHash,
    memo: '',
    createdAt: unixNow(),
    expirySeconds: 600,
    network: 'regtest' as const,
  };

  test.each([
    ['names no amount', { sats: undefined }, undefined],
    ['costs 5000 sats', { sats: 5000 }, undefined],
    ["hash is not the macaroon's", { paymentHash: 'cd'.repeat(32) }, undefined],
    ['has expired', { createdAt: unixNow() - 600 }, undefined],
    ['is for mainnet', { network: 'mainnet' }, undefined],
    ['not bound to this', {}, boundIdentifier(paymentHash, someKey(1).pubkey)],
    ['not bound to this', {}, bearerIdentifier(paymentHash, new Uint8Array(32))],
  ])('is not paid: %s', async (reason, changes, identifier = boundIdentifier(paymentHash, actor.pubkey)) => {
    const macaroon = macaroonToBase64(mintMacaroon(new Uint8Array(32), identifier, []));
    const challenge = challengeHeader({
      macaroon,
      invoice: standInInvoice({ ...terms, ...changes }, secp256k1.utils.randomSecretKey()),
    });
    const service = atEnd(
      await listen((_, response) =>
        response.writeHead(402, { 'WWW-Authenticate': challenge }).end('{"amount_sats":1}'),
      ),
    );
    const pay = vi.fn();
    await expect(
      agent({ secretKey: actor.secretKey, wallet: walletWith({ pay }) })(service.url),
    ).rejects.toThrow(reason);
    expect(pay).not.toHaveBeenCalled();
  });

  test('that keeps asking is paid once for a call', async () => {
    const forgetful = (url: string, init: RequestInit) => {
      (init.headers as Headers).delete('authorization');
      return fetch(url, init);
    };
    const call = agent({ fetch: forgetful });
    expect([await call.outcome(), call.spentSats]).toEqual(['402', 10]);
  });
});

describe('after a redirect', () => {
  const via = (status: number, to: string) =>
    `${gateway.url}/hourly/oslo?status=${status}&to=${encodeURIComponent(to)}`;

  test('the same origin gets a new signature', async () => {
    const send = async (status: number) =>
      (await agent()(via(status, '/free/next'), { method: 'POST', body: 'x' })).json();
    expect([await send(307), await send(303)]).toMatchObject([
      { method: 'POST', url: '/free/next', body: '78' },
      { method: 'GET', body: '' },
    ]);
  });

  test('another origin gets neither signature nor credential, and cannot have one made', async () => {
    const fetch = agent({ chain: [], operator: someKey(1).pubkey });
    const { headers } = await (
      await fetch(via(302, elsewhere.url), { headers: { Cookie: 'a=b', 'X-Other': 'kept' } })
    ).json();
    expect(Object.keys(headers).filter((name) => /^(x-|authorization|cookie)/.test(name))).toEqual([
      'x-other',
    ]);
    expect((await fetch(via(302, `${elsewhere.url}/back`))).status).toBe(401);
  });
});
