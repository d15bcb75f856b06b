import { expect, test } from 'vitest';
import { agentFetch, Lnd, type LndOptions, readInvoice, unixNow } from '../../shared/index.ts';
import { hashOfHex } from '../../shared/values/encoding.ts';
import { unwrap } from '../../shared/values/result.ts';
import { buy, FORECAST, policyFor, startGateway, startProxy } from './gateway.ts';
import { story } from './story.ts';

export interface Nodes {
  /** The seller's node, with a macaroon that can only make and read invoices. */
  secrets: { LND_URL: string; LND_MACAROON: string };
  wallet: Lnd;
  fetch?: LndOptions['fetch'];
  /** Absent for nodes that the suite did not start. */
  outage?: { begin(): Promise<unknown>; end(): Promise<unknown> };
}

/** The same contract for the stand-in and for real lnd, so that the two cannot drift. */
export function lightningSuite({ secrets, wallet, outage, fetch }: Nodes) {
  const seller = new Lnd({ url: secrets.LND_URL, macaroon: secrets.LND_MACAROON, fetch });
  const newInvoice = (expirySeconds = 600) =>
    seller.createInvoice({ sats: 21, memo: 'tromsø', expirySeconds });
  const routes = [{ ...FORECAST, price: { sats: 10, requests: 3 } }];
  const { operator, retriever, events } = story();

  test('an invoice is made, paid once, looked up and tracked, also where its hash has "/" and "+" in base64', async () => {
    let made = await newInvoice();
    while (!/^(?=.*\/)(?=.*\+)/.test(Buffer.from(made.paymentHash, 'hex').toString('base64')))
      made = await newInvoice();
    const { invoice, paymentHash } = made;
    const terms = unwrap(readInvoice(invoice));
    expect(terms).toMatchObject({ network: 'regtest', amountMsat: 21_000, paymentHash });
    expect(Math.abs(terms.expiresAt - unixNow() - 600)).toBeLessThan(30);
    expect(await seller.lookupInvoice(paymentHash)).toEqual({ state: 'OPEN', sats: 21, paidSats: 0 });
    expect(await wallet.track(paymentHash)).toEqual({ status: 'unknown' });

    const paid = await wallet.pay(invoice, 1000);
    expect([paid.status, hashOfHex(paid.preimage), paid.feeMsat]).toEqual(['succeeded', paymentHash, 0]);
    expect(await wallet.pay(invoice, 1000)).toEqual({ status: 'pending' });
    expect(await wallet.track(paymentHash)).toEqual(paid);
    await expect
      .poll(() => seller.lookupInvoice(paymentHash))
      .toEqual({ state: 'SETTLED', sats: 21, paidSats: 21 });
  });

  test('an unknown invoice is not found, and the node says what it is', async () => {
    expect(await seller.lookupInvoice('ab'.repeat(32))).toBeUndefined();
    expect(await seller.status()).toMatchObject({
      network: 'regtest',
      synced: true,
      activeChannels: 1,
      pubkey: expect.stringMatching(/^0[23]/),
    });
  });

  test("the seller's macaroon cannot pay, and an error does not repeat it", async () => {
    const error = await seller
      .pay((await newInvoice()).invoice, 0)
      .catch((thrown: unknown) => String(thrown));
    expect(error).toMatch(/permission denied/);
    expect(error).not.toContain(secrets.LND_MACAROON);
  });

  test('agentFetch pays through the workers, and buys again when its requests are used up', async () => {
    const gateway = await startProxy([operator], (_, response) => response.end('sunny'), { routes }, secrets);
    await gateway.give(...events);
    const call = agentFetch({
      secretKey: retriever.secretKey,
      wallet,
      network: 'regtest',
      budget: { perCallSats: 15, totalSats: 25 },
    });
    const seen = [];
    for (let time = 0; time < 4; time++)
      seen.push([await (await call(`${gateway.url}/forecast/oslo`)).text(), call.spentSats]);
    expect(seen).toEqual([
      ['sunny', 10],
      ['sunny', 10],
      ['sunny', 10],
      ['sunny', 20],
    ]);
  });

  test.skipIf(!outage)(
    'with LND stopped, paid requests pass and challenges get 503, until it is back',
    async () => {
      const gateway = await startGateway(
        policyFor([operator], { limits: { challengesPerMinute: 2 } }, { routes }),
        { secrets },
      );
      await gateway.give(...events);
      const { headers } = await buy(wallet, await gateway.verify(retriever));
      await outage!.begin();
      expect(await gateway.code(retriever, { headers })).toBe('ok');
      for (let time = 0; time < 3; time++)
        expect(await gateway.verify(retriever)).toMatchObject({ code: 'lightning_unavailable', status: 503 });
      await outage!.end();
      await expect.poll(() => gateway.code(retriever)).toBe('payment_required');
    },
  );
}
