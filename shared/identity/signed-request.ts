import { sha256 } from '@noble/hashes/sha2.js';
import { concatBytes } from '@noble/hashes/utils.js';
import { base64urlnopad } from '@scure/base';
import type { NostrEvent } from '../nostr/event.ts';
import { publicKeyOf } from '../nostr/keys.ts';
import { type SignatureCheck, signDigest, verifySignature } from '../nostr/schnorr.ts';
import { type Denial, deny } from '../values/codes.ts';
import { fromBase64, fromUtf8, HEX_32, HEX_64, utf8 } from '../values/encoding.ts';
import { tryJson } from '../values/json.ts';
import { CLOCK_SKEW_SECONDS, MAX_CHAIN_HEADER_CHARS, MAX_EVENTS_PER_CALL } from '../values/limits.ts';
import { fail, ok, type Result } from '../values/result.ts';
import { unixNow } from '../values/time.ts';
import { namesUrl, showUrl, spellingsOf } from './signed-url.ts';

export const EMPTY_BODY_HASH: Uint8Array = sha256(new Uint8Array());

/** What a request signature covers, besides its timestamp. */
export interface SignedParts {
  readonly method: string;
  readonly url: string;
  readonly bodyHash: Uint8Array;
}

/** A key, with the proof that it made this request. Without proof, the caller merely named it. */
export interface Caller {
  readonly pubkey: string;
  readonly proof: Proof | undefined;
}

export interface Proof {
  readonly signature: string;
  readonly timestamp: number;
  /** The request's URL, spelt as it was signed. */
  readonly url: string;
}

export type HeaderReader = (lowercaseName: string) => string | undefined;

export const requestDigest = ({ method, url, bodyHash }: SignedParts, timestamp: string): Uint8Array =>
  sha256(concatBytes(utf8(method + url + timestamp), bodyHash));

export interface RequestToSign {
  readonly method: string;
  /** The full URL, as the service's policy knows it. */
  readonly url: string;
  /** The bytes on the wire. Text is taken as UTF-8. */
  readonly body?: Uint8Array | string;
}

export function signRequest(
  { method, url, body = '' }: RequestToSign,
  secretKey: Uint8Array,
  now: number = unixNow(),
): Record<'X-Nostr-Pubkey' | 'X-Nostr-Timestamp' | 'X-Nostr-Sig', string> {
  const bodyHash = sha256(typeof body === 'string' ? utf8(body) : body);
  const digest = requestDigest({ method: method.toUpperCase(), url, bodyHash }, String(now));
  return {
    'X-Nostr-Pubkey': publicKeyOf(secretKey),
    'X-Nostr-Timestamp': String(now),
    'X-Nostr-Sig': signDigest(digest, secretKey),
  };
}

export function checkTimestamp(timestamp: number, now: number): Denial | undefined {
  if (Math.abs(timestamp - now) <= CLOCK_SKEW_SECONDS) return undefined;
  const off = `${Math.abs(timestamp - now)} s ${timestamp < now ? 'behind' : 'ahead of'} the service's clock`;
  return deny('timestamp_stale', `The request is dated ${off}; check your clock, and sign it again.`);
}

export const SIGNATURE_MISSING: Denial = deny(
  'signature_missing',
  'The request is not signed; send X-Nostr-Pubkey, X-Nostr-Timestamp and X-Nostr-Sig.',
);

/** What a request's headers say of its signer. It can be checked this far before the body is read. */
export interface Claim {
  readonly pubkey: string;
  readonly signed: Omit<Proof, 'url'> | undefined;
}

/** Gives undefined for a request that names no key. */
export function readClaim(header: HeaderReader, now: number): Result<Claim | undefined, Denial> {
  const pubkey = header('x-nostr-pubkey')?.toLowerCase();
  // Lowercased, so that a replay cannot pass under another spelling.
  const signature = header('x-nostr-sig')?.toLowerCase();
  const timestamp = header('x-nostr-timestamp');
  if (!pubkey) return signature ? fail(SIGNATURE_MISSING) : ok(undefined);
  if (!HEX_32.test(pubkey)) return fail(deny('signature_invalid', 'X-Nostr-Pubkey must be 64 hex digits.'));
  if (!signature) return ok({ pubkey, signed: undefined });
  if (!timestamp) return fail(SIGNATURE_MISSING);
  // The signed fields have no separators, so a leading zero could have been taken from the URL.
  if (!/^(0|[1-9]\d{0,14})$/.test(timestamp)) {
    return fail(deny('signature_invalid', 'X-Nostr-Timestamp must be Unix seconds, with no leading zero.'));
  }
  const stale = checkTimestamp(Number(timestamp), now);
  if (stale) return fail(stale);
  if (!HEX_64.test(signature)) return fail(deny('signature_invalid', 'X-Nostr-Sig must be 128 hex digits.'));
  return ok({ pubkey, signed: { signature, timestamp: Number(timestamp) } });
}

/** Gives undefined for a request that names no key. */
export function readCaller(
  parts: SignedParts,
  header: HeaderReader,
  now: number,
  verify: SignatureCheck = verifySignature,
): Result<Caller | undefined, Denial> {
  const claim = readClaim(header, now);
  if (!claim.ok) return claim;
  if (!claim.value) return ok(undefined);
  const { pubkey, signed } = claim.value;
  if (!signed) return ok({ pubkey, proof: undefined });
  const stated = header('x-nostr-url');
  for (const url of stated && namesUrl(stated, parts.url) ? [stated] : spellingsOf(parts.url)) {
    if (verify(signed.signature, requestDigest({ ...parts, url }, String(signed.timestamp)), pubkey))
      return ok({ pubkey, proof: { ...signed, url } });
  }
  const checked = `X-Nostr-Sig does not match ${parts.method} ${showUrl(parts.url)}`;
  const fix = 'sign that method and URL, the timestamp and the body as sent';
  return fail(deny('signature_invalid', `${checked} with this body; ${fix}.`));
}

/** The value of `X-Nostr-Chain`. */
export const encodeChain = (events: readonly NostrEvent[]): string =>
  base64urlnopad.encode(utf8(JSON.stringify(events)));

export function decodeChain(header: string): Result<unknown[]> {
  if (header.length > MAX_CHAIN_HEADER_CHARS) {
    return fail(
      `X-Nostr-Chain is longer than ${MAX_CHAIN_HEADER_CHARS} characters; publish the events instead.`,
    );
  }
  const bytes = fromBase64(header);
  const events = bytes && tryJson(fromUtf8(bytes) ?? '');
  if (!Array.isArray(events)) return fail('X-Nostr-Chain must be a JSON array of events, in base64url.');
  return events.length > MAX_EVENTS_PER_CALL
    ? fail(`X-Nostr-Chain holds more than ${MAX_EVENTS_PER_CALL} events; send just the one chain.`)
    : ok(events);
}
