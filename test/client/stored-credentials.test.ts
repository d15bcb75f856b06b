import { readFileSync } from 'node:fs';
import { afterEach, expect, test, vi } from 'vitest';
import { agentFetch, guard, readInvoice, type Wallet } from '../../shared/index.ts';
import { unwrap } from '../../shared/values/result.ts';
import { ORIGIN, policyFor, startGateway, startStandIn, TOKEN } from '../support/gateway.ts';

const fixture = JSON.parse(
  readFileSync(new URL('../fixtures/credentials-0.1.0.json', import.meta.url), 'utf8'),
);
const stored = (text: string) => JSON.parse(text).purchases;
const before = stored(fixture.store[ORIGIN]);
const paid = (hash: string) =>
  ({ status: 'succeeded', preimage: fixture.preimages[hash], feeMsat: 0 }) as const;
const hashOf = (invoice: string) => unwrap(readInvoice(invoice)).paymentHash;

const node = await startStandIn();
const gateway = await startGateway(policyFor('any', {}, { routes: fixture.routes }), {
  secrets: node.secrets,
});
const app = guard({ url: gateway.url, token: TOKEN }, () => new Response());
afterEach(() => void vi.useRealTimers());

function agent(wallet?: Wallet, send = (request: Request) => app(request)) {
  const store = new Map<string, string>(Object.entries(fixture.store));
  const fetch = agentFetch({
    secretKey: fixture.secretKey,
    network: 'regtest',
    store,
    fetch: (url, init) => send(new Request(url, init)),
    ...(wallet && { wallet, budget: { perCallSats: 20, totalSats: 100 } }),
  });
  return { store, fetch, status: async (path: string) => (await fetch(ORIGIN + path)).status };
}

test('credentials that 0.1.0 stored open their routes, and its open payment is followed up', async () => {
  const pay = vi.fn();
  const { store, status } = agent({ pay, track: async (hash) => paid(hash) });
  expect([await status('/hourly/rome'), await status('/counted'), await status('/open')]).toEqual([
    200, 200, 200,
  ]);
  expect([await agent().status('/hourly/oslo'), pay.mock.calls]).toEqual([200, []]);
  const [hourly, counted, open, unsent] = before;
  expect(stored(store.get(ORIGIN)!)).toEqual([
    hourly,
    counted,
    unsent,
    { ...open, preimage: fixture.preimages[hashOf(open.invoice)] },
  ]);
});

test('an invoice that 0.1.0 left unsent is paid, and no other', async () => {
  const challenge = (await agent().fetch(`${ORIGIN}/unsent`)).headers;
  vi.setSystemTime(fixture.writtenAt * 1000);
  const pay = vi.fn(async (invoice: string) => paid(hashOf(invoice)));
  const { status } = agent({ pay, track: async () => ({ status: 'unknown' }) }, async ({ headers }) =>
    headers.get('authorization')?.includes(before[3].macaroon)
      ? new Response()
      : new Response(null, { status: 402, headers: challenge }),
  );
  expect([await status('/unsent'), pay.mock.calls]).toEqual([200, [[before[3].invoice, 10_000]]]);
});
