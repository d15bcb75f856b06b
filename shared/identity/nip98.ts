import { bytesToHex } from '@noble/hashes/utils.js';
import { checkSeal, eventSchema, type NostrEvent, repeatedTag, tagValue } from '../nostr/event.ts';
import type { SignatureCheck } from '../nostr/schnorr.ts';
import { type Denial, deny } from '../values/codes.ts';
import { fromBase64, fromUtf8 } from '../values/encoding.ts';
import { tryJson } from '../values/json.ts';
import { fail, ok, type Result } from '../values/result.ts';
import { check } from '../values/schema.ts';
import { type Caller, checkTimestamp, EMPTY_BODY_HASH, type SignedParts } from './signed-request.ts';
import { namesUrl, showUrl } from './signed-url.ts';

const HTTP_AUTH_KIND = 27235;
const MAX_TOKEN_CHARS = 16 * 1024;

export const nip98Token = (authorization: string | undefined): string | undefined =>
  /^nostr +(.*)$/i.exec(authorization ?? '')?.[1];

function parseToken(token: string): unknown {
  const bytes = token.length <= MAX_TOKEN_CHARS ? fromBase64(token) : undefined;
  return bytes && tryJson(fromUtf8(bytes) ?? '');
}

/** The URL that a token names. Nothing has been checked. */
export function nip98Url(token: string): string | undefined {
  const event = eventSchema.safeParse(parseToken(token)).data;
  return event && tagValue(event, 'u');
}

const invalid = (problem: string): Result<never, Denial> =>
  fail(deny('signature_invalid', `The NIP-98 event is invalid (${problem}); sign one for this request.`));

/** The checks that need neither the body nor any signature work. */
export function readNip98Event(
  token: string,
  { method, url }: Omit<SignedParts, 'bodyHash'>,
  now: number,
): Result<NostrEvent, Denial> {
  const parsed = check(eventSchema, parseToken(token));
  if (!parsed.ok) return invalid(`it is not an event in at most ${MAX_TOKEN_CHARS} characters of base64`);
  const event = parsed.value;
  if (event.kind !== HTTP_AUTH_KIND) return invalid(`its kind is not ${HTTP_AUTH_KIND}`);
  if (repeatedTag(event, ['u', 'method', 'payload'])) return invalid('it repeats a tag');
  if (!namesUrl(tagValue(event, 'u') ?? '', url)) return invalid(`its "u" tag is not ${showUrl(url)}`);
  if (tagValue(event, 'method')?.toUpperCase() !== method) return invalid('its "method" tag differs');
  const stale = checkTimestamp(event.created_at, now);
  return stale ? fail(stale) : ok(event);
}

export function readNip98(
  token: string,
  parts: SignedParts,
  now: number,
  verify: SignatureCheck,
): Result<Caller, Denial> {
  const read = readNip98Event(token, parts, now);
  if (!read.ok) return read;
  const event = read.value;
  // NIP-98 leaves the hash optional, which would let anyone swap the body.
  if (
    (tagValue(event, 'payload') ?? bytesToHex(EMPTY_BODY_HASH)).toLowerCase() !== bytesToHex(parts.bodyHash)
  ) {
    return invalid('its "payload" tag is not the SHA-256 of the body');
  }
  const sealed = checkSeal(event, verify);
  if (!sealed.ok) return invalid(sealed.error);
  return ok({
    pubkey: event.pubkey,
    proof: { signature: event.sig, timestamp: event.created_at, url: tagValue(event, 'u') ?? '' },
  });
}
