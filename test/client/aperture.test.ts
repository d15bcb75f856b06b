import { bytesToHex, randomBytes } from '@noble/hashes/utils.js';
import { afterEach, expect, test, vi } from 'vitest';
import { listen } from '../../cli/sandbox/loopback.ts';
import {
  agentFetch,
  generateSecretKey,
  Lnd,
  macaroonToBase64,
  mintMacaroon,
  unixNow,
} from '../../shared/index.ts';
import { bearerIdentifier, boundIdentifier } from '../../shared/l402/identifier.ts';
import { hashOfHex } from '../../shared/values/encoding.ts';
import { atEnd } from '../support/cleanup.ts';
import { startStandIn } from '../support/gateway.ts';
import { someKey, tally } from '../support/story.ts';

const node = await startStandIn();
const seller = new Lnd({ url: node.url, macaroon: node.invoiceMacaroon });
afterEach(() => void vi.useRealTimers());

/** A stand-in for Lightning Labs' proxy Aperture, after its source. `/maps/*` is a second service, and `/free` has no price. */
async function aperture(
  schemes = ['LSAT', 'L402'],
  identifier = (hash) => bearerIdentifier(hash, randomBytes(32)),
) {
  const sold = new Map<string, { service: string; paymentHash: string; until: number }>();
  const server = await listen(async ({ url = '', headers }, response) => {
    if (url === '/free') return response.end(headers.authorization);
    const service = url.startsWith('/maps') ? 'maps' : 'weather';
    const [, scheme, shown, preimage] = /(\w+) (.*?):([a-f0-9]{64})/.exec(headers.authorization ?? '') ?? [];
    const token = schemes.includes(scheme) ? sold.get(shown) : undefined;
    if (token?.service === service && token.paymentHash === hashOfHex(preimage) && unixNow() < token.until)
      return response.end();
    const { invoice, paymentHash } = await seller.createInvoice({
      sats: 10,
      memo: 'L402',
      expirySeconds: 86_400,
    });
    const until = unixNow() + 3600;
    const caveats = [`services=${service}:0`, `${service}_capabilities=`, `${service}_valid_until=${until}`];
    const macaroon = macaroonToBase64(
      mintMacaroon(randomBytes(32), identifier(paymentHash), caveats, 'lsat'),
    );
    sold.set(macaroon, { service, paymentHash, until });
    const challenges = schemes.map((name) => `${name} macaroon="${macaroon}", invoice="${invoice}"`);
    return response.writeHead(402, { 'WWW-Authenticate': challenges }).end('payment required');
  });
  return { url: atEnd(server).url, sold };
}

const agent = (more: object = { bearer: true }) =>
  agentFetch({
    secretKey: bytesToHex(generateSecretKey()),
    wallet: node.wallet,
    network: 'regtest',
    budget: { perCallSats: 15, totalSats: 100 },
    ...more,
  });

test.each([[['LSAT', 'L402']], [['LSAT']]])(
  'a challenge as %j is paid once for the origin',
  async (schemes) => {
    const [{ url, sold }, fetch] = [await aperture(schemes), agent()];
    const status = async (path: string, method = 'GET') =>
      String((await fetch(url + path, { method })).status);
    for (const times of [1, 2]) {
      const statuses = await Promise.all([status('/'), status('/a'), status('/b/c', 'POST'), status('/d;e')]);
      expect([tally(statuses), fetch.spentSats, sold.size]).toEqual([{ 200: 4 }, 10 * times, times]);
      vi.setSystemTime(Date.now() + 3600_000);
    }
  },
);

test('two services on one origin each keep their token', async () => {
  const [{ url, sold }, fetch] = [await aperture(), agent()];
  const round = async () => [(await fetch(`${url}/weather`)).status, (await fetch(`${url}/maps`)).status];
  expect([await round(), await round(), fetch.spentSats, sold.size]).toEqual([[200, 200], [200, 200], 20, 2]);
});

test('parallel calls to two services on one origin buy one token for each', async () => {
  const [{ url }, fetch] = [await aperture(), agent()];
  const paths = Array.from({ length: 12 }, (_, at) => (at % 2 ? '/maps' : '/weather'));
  const statuses = await Promise.all(paths.map(async (path) => String((await fetch(url + path)).status)));
  expect([tally(statuses), fetch.spentSats]).toEqual([{ 200: 12 }, 20]);
});

test('parallel calls to a second service share one challenge', async () => {
  const [{ url, sold }, fetch] = [await aperture(), agent()];
  await fetch(`${url}/weather`);
  await Promise.all(Array.from({ length: 12 }, () => fetch(`${url}/maps`)));
  expect([fetch.spentSats, sold.size]).toEqual([20, 2]);
});

test("the token does not displace the caller's own header, and a failed purchase does not fail a free path", async () => {
  const [{ url }, fetch] = [await aperture(), agent()];
  await fetch(url);
  const headers = { Authorization: 'Bearer own' };
  expect(await (await fetch(`${url}/free`, { headers })).text()).toBe('Bearer own');
  const poor = agent({ bearer: true, budget: { perCallSats: 1, totalSats: 1 } });
  expect(await Promise.allSettled([poor(url), poor(`${url}/free`)])).toMatchObject([
    { reason: { code: 'over_budget' } },
    { value: { status: 200 } },
  ]);
});

test("a bearer token needs the option, and one for another's key is refused even with it", async () => {
  await expect(agent({})((await aperture()).url)).rejects.toThrow(/set "bearer: true"/);
  const foreign = await aperture(['L402'], (hash) => boundIdentifier(hash, someKey(1).pubkey));
  await expect(agent()(foreign.url)).rejects.toMatchObject({ code: 'invoice_refused' });
});
