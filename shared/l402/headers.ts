import { base64 } from '@scure/base';
import { fromBase64, HEX_32 } from '../values/encoding.ts';
import { MAX_MACAROON_BYTES } from '../values/limits.ts';
import { fail, ok, type Result } from '../values/result.ts';
import { type Caveat, readCaveat } from './caveats.ts';
import { type Identifier, readIdentifier } from './identifier.ts';
import { decodeMacaroon, encodeMacaroon, type Macaroon } from './macaroon.ts';

/** A decoded macaroon. Nothing about it is verified. */
export interface Token extends Identifier {
  readonly macaroon: Macaroon;
  readonly caveats: readonly (Caveat | undefined)[];
}

export interface Credential extends Token {
  readonly preimage: string;
}

export interface Challenge {
  /** In base64. */
  readonly macaroon: string;
  readonly invoice: string;
}

const MAX_HEADER_CHARS = MAX_MACAROON_BYTES * 4;

export const macaroonToBase64 = (macaroon: Macaroon): string => base64.encode(encodeMacaroon(macaroon));

export function macaroonFromBase64(text: string): Result<Macaroon> {
  if (text.length > MAX_HEADER_CHARS) return fail(`it is longer than ${MAX_MACAROON_BYTES} bytes`);
  const bytes = fromBase64(text);
  return bytes ? decodeMacaroon(bytes) : fail('it is not base64');
}

export function readToken(text: string): Result<Token> {
  const decoded = macaroonFromBase64(text);
  if (!decoded.ok) return decoded;
  const macaroon = decoded.value;
  const identifier = readIdentifier(macaroon.identifier);
  if (!identifier) return fail('its identifier is of an unknown version');
  return ok({ ...identifier, macaroon, caveats: macaroon.caveats.map(readCaveat) });
}

/** Deployed clients match on this order of fields. */
export const challengeHeader = ({ macaroon, invoice }: Challenge): string =>
  `L402 macaroon="${macaroon}", invoice="${invoice}", version="0", token="${macaroon}"`;

export function readChallenge(header: string): Challenge | undefined {
  const start = header.length <= MAX_HEADER_CHARS ? header.search(/(^|, ?)(L402|LSAT) /i) : -1;
  if (start < 0) return undefined;
  const param = (name: string): string | undefined =>
    new RegExp(`[ ,]${name}="?([\\w+/=-]+)`, 'i').exec(header.slice(start))?.[1];
  const macaroon = param('macaroon') ?? param('token');
  const invoice = param('invoice');
  return macaroon && invoice ? { macaroon, invoice } : undefined;
}

/** Older releases of Aperture know the protocol only by its former name. */
export const isLsatOnly = (header: string): boolean => !/(^|, ?)L402 /i.test(header);

export const credentialHeader = (macaroon: string, preimage: string): string =>
  `L402 ${macaroon}:${preimage}`;

export const isCredential = (authorization: string): boolean => /^(L402|LSAT)( |$)/i.test(authorization);

export function readCredential(authorization: string): Result<Credential> {
  // Lightning Labs' clients send the header twice, as LSAT and as L402, and HTTP joins the two.
  const [first = ''] = authorization.split(/, ?(?:L402|LSAT) /i, 1);
  const [macaroon = '', typed = '', extra] = first.slice(4).trim().split(':', 3);
  const preimage = typed.toLowerCase();
  if (!isCredential(first) || !HEX_32.test(preimage) || extra !== undefined) {
    return fail('it is not "L402 <macaroon>:<preimage in 64 hex digits>"');
  }
  const token = readToken(macaroon);
  return token.ok ? ok({ ...token.value, preimage }) : token;
}
