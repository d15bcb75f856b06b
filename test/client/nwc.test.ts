import { bytesToHex } from '@noble/hashes/utils.js';
import { nip04, nip44 } from 'nostr-tools';
import { expect, test } from 'vitest';
import { agentFetch, NwcWallet, unixNow } from '../../shared/index.ts';
import { signEvent } from '../../shared/nostr/event.ts';
import { RelayConnection } from '../../shared/relays/connection.ts';
import { atEnd } from '../support/cleanup.ts';
import { echo } from '../support/echo.ts';
import { FORECAST, publish, startProxy, startRelay, startStandIn } from '../support/gateway.ts';
import { Actor } from '../support/story.ts';

const [node, relay] = [await startStandIn(), await startRelay()];
const gateway = await startProxy(
  'any',
  echo,
  { routes: [{ ...FORECAST, price: { sats: 10 } }] },
  node.secrets,
);

/** A NIP-47 wallet service over the Lightning stand-in. `amend` can change or drop its answers. */
async function walletService(
  modern: boolean,
  amend = (_method: string, answer: object): object | undefined => answer,
) {
  const [service, app, methods] = [new Actor('service'), new Actor('app'), [] as string[]];
  const key = nip44.getConversationKey(service.secretKey, app.pubkey);
  const send = (kind: number, tags: string[][], content: string) =>
    publish(relay, signEvent({ kind, tags, content, created_at: unixNow() }, service.secretKey));
  await send(13194, modern ? [['encryption', 'nip44_v2 nip04']] : [], 'pay_invoice lookup_invoice');

  async function answer({ id, content }) {
    const { method, params } = JSON.parse(
      modern ? nip44.decrypt(content, key) : nip04.decrypt(service.secretKey, app.pubkey, content),
    );
    methods.push(method);
    const state = await (method === 'pay_invoice'
      ? node.wallet.pay(params.invoice, 0)
      : node.wallet.track(params.payment_hash));
    const amended = amend(
      method,
      state.status === 'succeeded'
        ? { result: { preimage: state.preimage, fees_paid: 1000 } }
        : { error: { code: 'NOT_FOUND' } },
    );
    const text = JSON.stringify({ result_type: method, ...amended });
    if (amended)
      await send(
        23195,
        [
          ['p', app.pubkey],
          ['e', id],
        ],
        modern ? nip44.encrypt(text, key) : nip04.encrypt(service.secretKey, app.pubkey, text),
      );
  }
  const connection = new RelayConnection(relay.url, 30_000);
  atEnd({ stop: () => connection.close() });
  await connection.subscribe([{ kinds: [23194], authors: [app.pubkey] }], (event) => void answer(event));

  const url = `nostr+walletconnect://${service.pubkey}?relay=${encodeURIComponent(relay.url)}&secret=${bytesToHex(app.secretKey)}`;
  const fetch = (perCallSats = 20, timeoutMs = 30_000) =>
    agentFetch({
      secretKey: app.secretKey,
      wallet: new NwcWallet(url, { timeoutMs }),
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
