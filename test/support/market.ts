import { bytesToHex, randomBytes } from '@noble/hashes/utils.js';
import { standInInvoice } from '../../cli/sandbox/stand-in-invoice.ts';
import {
  agentFetch,
  type AgentFetchOptions,
  generateSecretKey,
  macaroonToBase64,
  mintMacaroon,
  readInvoice,
  unixNow,
} from '../../shared/index.ts';
import { caveatsFor } from '../../shared/l402/caveats.ts';
import { challengeHeader, readCredential } from '../../shared/l402/headers.ts';
import { boundIdentifier } from '../../shared/l402/identifier.ts';
import { hashOfHex } from '../../shared/values/encoding.ts';
import { unwrap } from '../../shared/values/result.ts';

export const SHOP = 'https://shop.example';
export const INVOICE_SECONDS = 600;
export const PERIOD_SECONDS = 3600;

/** An invoice, with what really became of it. */
export interface Bill {
  hash: string;
  preimage: string;
  route: string;
  sats: number;
  feeMsat: number;
  state: 'unpaid' | 'in_flight' | 'paid' | 'failed';
  /** How often a wallet was asked to pay it. */
  asked: number;
  usesLeft: number;
  expiresAt: number;
  opensUntil: number;
}

/**
 * A stand-in for a gateway and for the Lightning network, in memory, with a ledger of what really left the wallet.
 * `/hourly/*` and `/counted/*` are priced, and all else is free. So is `gold/*` in each, by itself.
 */
export class Market {
  readonly bills = new Map<string, Bill>();
  readonly #nodeKey = generateSecretKey();
  sats = 100;
  requests = 3;
  periodSeconds = PERIOD_SECONDS;
  /** How a route's pattern ends. With `*`, the pattern of a folder also fits the `gold` within it. */
  wildcard = ':id';
  /** What the service answers to a request that is let through. */
  serve: (request: Request) => Response | Promise<Response> = () => new Response('served');

  /** Paid or still in flight, with fees. */
  get outSats(): number {
    return this.out.reduce((sum, { sats, feeMsat }) => sum + sats * 1000 + feeMsat, 0) / 1000;
  }

  get out(): Bill[] {
    return [...this.bills.values()].filter(({ state }) => state === 'paid' || state === 'in_flight');
  }

  billOf(invoice: string): Bill {
    return this.bills.get(unwrap(readInvoice(invoice)).paymentHash)!;
  }

  /** As on the network, an invoice is settled once, and not begun after its time. */
  begin(bill: Bill, state: Bill['state'], feeMsat = 0): void {
    if (this.out.includes(bill) || unixNow() > bill.expiresAt) return;
    Object.assign(bill, { state, feeMsat });
  }

  land(state: 'paid' | 'failed'): void {
    for (const bill of this.bills.values()) if (bill.state === 'in_flight') bill.state = state;
  }

  #challenge(route: string, pubkey: string): Response {
    const preimage = bytesToHex(randomBytes(32));
    const [hash, now, { sats }] = [hashOfHex(preimage), unixNow(), this];
    const requests = route.startsWith('/counted') ? this.requests : undefined;
    const opensUntil = now + INVOICE_SECONDS + this.periodSeconds;
    const usesLeft = requests ?? Infinity;
    const fresh = { feeMsat: 0, state: 'unpaid', asked: 0, expiresAt: now + INVOICE_SECONDS } as const;
    this.bills.set(hash, { hash, preimage, route, sats, usesLeft, opensUntil, ...fresh });
    const offer = { service: 'shop', route: `* ${route}`, capability: 'any', sats };
    const caveats = caveatsFor(offer, opensUntil, requests);
    const macaroon = macaroonToBase64(mintMacaroon(this.#nodeKey, boundIdentifier(hash, pubkey), caveats));
    const terms = { sats, paymentHash: hash, memo: '', createdAt: now, expirySeconds: INVOICE_SECONDS };
    const invoice = standInInvoice({ ...terms, network: 'regtest' }, this.#nodeKey);
    const headers = { 'WWW-Authenticate': challengeHeader({ macaroon, invoice }) };
    return new Response(null, { status: 402, headers });
  }

  readonly fetch = async (url: string, init: RequestInit): Promise<Response> => {
    await new Promise(setImmediate);
    const request = new Request(url, init);
    const [folder] = /^\/(hourly\/gold|hourly|counted\/gold|counted)\//.exec(new URL(url).pathname) ?? [];
    if (!folder) return this.serve(request);
    const route = folder + this.wildcard;
    const shown = readCredential(request.headers.get('authorization') ?? '');
    const bill = shown.ok ? this.bills.get(hashOfHex(shown.value.preimage)) : undefined;
    if (bill?.route !== route || unixNow() >= bill.opensUntil || bill.usesLeft === 0)
      return this.#challenge(route, request.headers.get('x-nostr-pubkey')!);
    bill.usesLeft--;
    const response = await this.serve(request);
    if (response.status === 502) bill.usesLeft++;
    return response;
  };

  agent(options: Partial<AgentFetchOptions>) {
    const fetch = agentFetch({
      secretKey: this.#nodeKey,
      network: 'regtest',
      budget: { perCallSats: 110, totalSats: 100_000 },
      trackMs: 0,
      fetch: this.fetch,
      ...options,
    });
    const outcome = (path = '/hourly/oslo', init?: RequestInit): Promise<string> =>
      fetch(SHOP + path, init).then(
        ({ status }) => String(status),
        ({ code, name, message }) => (name === 'PaymentError' ? code : message),
      );
    return Object.assign(fetch, { outcome });
  }
}
