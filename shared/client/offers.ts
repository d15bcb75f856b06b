import { apertureTerms, type CaveatName, numbersOf } from '../l402/caveats.ts';
import { credentialHeader, isLsatOnly, readChallenge, readToken } from '../l402/headers.ts';
import { type Network, readInvoice } from '../l402/invoice.ts';
import { matchPattern, parsePattern, segmentsOf } from '../policy/paths.ts';
import { fromUtf8 } from '../values/encoding.ts';
import { isObject, tryJson } from '../values/json.ts';
import { fail, ok, type Result } from '../values/result.ts';
import type { Outgoing } from './fetch-arguments.ts';
import type { Purchase } from './purchases.ts';

/** What of a request decides which credential it needs. */
export interface Target {
  readonly method: string;
  readonly path: string;
  /** The MCP tool that it calls. */
  readonly tool: string | undefined;
  readonly hasOwnAuthorization: boolean;
}

/** Who would pay. */
export interface Payer {
  readonly pubkey: string;
  readonly network: Network;
  readonly bearer: boolean;
}

export const WHOLE_ORIGIN = '*';

export function targetOf({ method, url, headers, body }: Outgoing): Target {
  const message = body && tryJson(fromUtf8(body) ?? '');
  const name =
    isObject(message) && message.method === 'tools/call' && isObject(message.params) && message.params.name;
  const tool = typeof name === 'string' ? name : undefined;
  return { method, path: url.pathname, tool, hasOwnAuthorization: headers.has('authorization') };
}

/** What a response would sell. Gives undefined for one that is no L402 challenge. */
export function readOffer({ status, headers }: Response, target: Target): Result<Purchase> | undefined {
  const header = headers.get('www-authenticate') ?? '';
  const challenge = status === 402 ? readChallenge(header) : undefined;
  if (!challenge) return undefined;
  const token = readToken(challenge.macaroon);
  if (!token.ok) return fail(`its macaroon is invalid, because ${token.error}`);
  const { agent, caveats, macaroon } = token.value;
  const first = (name: CaveatName): string | undefined =>
    caveats.find((caveat) => caveat?.name === name)?.value;
  const aperture = apertureTerms(macaroon.caveats);
  const route = first('route') ?? (agent ? `${target.method} ${target.path}` : WHOLE_ORIGIN);
  const tool = first('tool');
  const expiresAt = Math.min(...numbersOf(caveats, 'expires_at'), ...aperture.expiries);
  return ok({
    scope: JSON.stringify([first('service') ?? (agent ? undefined : aperture.services), route, tool]),
    route,
    tool,
    expiresAt: Number.isFinite(expiresAt) ? expiresAt : undefined,
    counted: first('request_count') !== undefined,
    lsat: isLsatOnly(header) || undefined,
    ...challenge,
  });
}

/** The checks before paying. They read the invoice itself, never what the service says about it. */
export function objectionTo(offer: Purchase, payer: Payer, now: number): string | undefined {
  const token = readToken(offer.macaroon);
  const invoice = readInvoice(offer.invoice);
  if (!token.ok) return token.error;
  if (!invoice.ok) return invoice.error;
  const [terms, { agent, paymentHash }] = [invoice.value, token.value];
  if (!terms.amountMsat) return 'it names no amount';
  if (terms.network !== payer.network)
    return `it is for ${terms.network}, and this agent pays on ${payer.network}`;
  if (terms.paymentHash !== paymentHash) return "its hash is not the macaroon's";
  if (agent ? agent !== payer.pubkey : !payer.bearer) {
    const fix = agent ? '' : '; set "bearer: true" to buy a token that anyone who holds it can use';
    return `its macaroon is not bound to this agent's key${fix}`;
  }
  return now >= Math.min(terms.expiresAt, offer.expiresAt ?? Infinity) ? 'it has expired' : undefined;
}

/** How closely a purchase's route fits a request, or -1. The service has the last word. */
function fit({ route, tool }: Purchase, target: Target): number {
  // Such a token takes the place of the caller's own header only where the service asks for it.
  if (route === WHOLE_ORIGIN) return target.hasOwnAuthorization ? -1 : 0;
  const [method, path = ''] = route.split(' ', 2);
  if ((method !== '*' && method !== target.method) || (tool !== undefined && tool !== target.tool)) return -1;
  const [pattern, segments] = [parsePattern(path), segmentsOf(target.path)];
  if (!pattern.ok || !segments.ok || !matchPattern(pattern.value, segments.value)) return -1;
  return 1 + pattern.value.segments.filter((segment) => !segment.startsWith(':')).length;
}

/** Those that may open the request, the closest first. */
export const fitting = (purchases: readonly Purchase[], target: Target): Purchase[] =>
  purchases
    .map((purchase) => ({ purchase, closeness: fit(purchase, target) }))
    .filter(({ closeness }) => closeness >= 0)
    .sort((a, b) => b.closeness - a.closeness)
    .map(({ purchase }) => purchase);

export const isUsable = ({ preimage, expiresAt = Infinity }: Purchase, now: number): boolean =>
  preimage !== undefined && now < expiresAt;

export function authorizationFor({ macaroon, preimage = '', lsat }: Purchase): string {
  const header = credentialHeader(macaroon, preimage);
  return lsat ? header.replace('L402', 'LSAT') : header;
}
