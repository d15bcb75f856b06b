import { type CaveatName, numbersOf } from '../l402/caveats.ts';
import { type Challenge, readToken } from '../l402/headers.ts';
import { type Network, readInvoice } from '../l402/invoice.ts';
import { matchPattern, parsePattern, segmentsOf } from '../policy/paths.ts';
import { fromUtf8 } from '../values/encoding.ts';
import { isObject, tryJson } from '../values/json.ts';
import { fail, ok, type Result } from '../values/result.ts';
import type { Purchase } from './purchases.ts';

export interface Outgoing {
  readonly method: string;
  readonly url: URL;
  readonly headers: Headers;
  readonly body: Uint8Array<ArrayBuffer> | undefined;
}

/** What a challenge would sell. */
export function readOffer({ macaroon, invoice }: Challenge, { method, url }: Outgoing): Result<Purchase> {
  const token = readToken(macaroon);
  if (!token.ok) return fail(`its macaroon is invalid, because ${token.error}`);
  const { caveats } = token.value;
  const first = (name: CaveatName): string | undefined =>
    caveats.find((caveat) => caveat?.name === name)?.value;
  const route = first('route') ?? `${method} ${url.pathname}`;
  const tool = first('tool');
  const expiresAt = Math.min(...numbersOf(caveats, 'expires_at'));
  return ok({
    scope: JSON.stringify([first('service'), route, tool]),
    route,
    tool,
    expiresAt: Number.isFinite(expiresAt) ? expiresAt : undefined,
    counted: first('request_count') !== undefined,
    macaroon,
    invoice,
  });
}

/** The checks before paying. They read the invoice itself, never what the service says about it. */
export function objectionTo(
  offer: Purchase,
  pubkey: string,
  network: Network,
  now: number,
): string | undefined {
  const token = readToken(offer.macaroon);
  const invoice = readInvoice(offer.invoice);
  if (!token.ok) return token.error;
  if (!invoice.ok) return invoice.error;
  const terms = invoice.value;
  if (!terms.amountMsat) return 'it names no amount';
  if (terms.network !== network) return `it is for ${terms.network}, and this agent pays on ${network}`;
  if (terms.paymentHash !== token.value.paymentHash) return "its hash is not the macaroon's";
  if (token.value.agent !== pubkey) return "its macaroon is not bound to this agent's key";
  return now >= Math.min(terms.expiresAt, offer.expiresAt ?? Infinity) ? 'it has expired' : undefined;
}

function toolOf({ body }: Outgoing): unknown {
  const message = body && tryJson(fromUtf8(body) ?? '');
  return isObject(message) && message.method === 'tools/call' && isObject(message.params)
    ? message.params.name
    : undefined;
}

/** How closely a purchase's route fits a request, or -1. The service has the last word. */
function fit({ route, tool }: Purchase, request: Outgoing): number {
  const [method, path = ''] = route.split(' ', 2);
  const pattern = parsePattern(path);
  const segments = segmentsOf(request.url.pathname);
  if ((method !== '*' && method !== request.method) || !pattern.ok || !segments.ok) return -1;
  if (!matchPattern(pattern.value, segments.value) || (tool !== undefined && tool !== toolOf(request)))
    return -1;
  return pattern.value.segments.filter((segment) => !segment.startsWith(':')).length;
}

export const isUsable = ({ preimage, expiresAt = Infinity }: Purchase, now: number): boolean =>
  preimage !== undefined && now < expiresAt;

export const bestFor = (
  purchases: readonly Purchase[],
  request: Outgoing,
  now: number,
): Purchase | undefined =>
  purchases
    .filter((purchase) => isUsable(purchase, now) && fit(purchase, request) >= 0)
    .sort((a, b) => fit(b, request) - fit(a, request))[0];
