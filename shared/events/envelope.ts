import type { Address } from '../nostr/address.ts';
import { type EventTemplate, type NostrEvent, repeatedTag, tagValue } from '../nostr/event.ts';
import { isObject, tryJson } from '../values/json.ts';
import { fail, ok, type Result } from '../values/result.ts';
import { asciiJson } from '../values/text.ts';

/** What kinds 38100 to 38102 have in common. */
export interface Envelope {
  readonly event: NostrEvent;
  readonly address: Address;
  readonly content: Record<string, unknown>;
  readonly expiration: number | undefined;
}

const SINGLE_TAGS = ['d', 'p', 'a', 'next_key_hash', 'prev_key', 'expiration'];

/** A revocation counts whatever else is odd about it: to drop one would leave a delegation open. */
export const revokes = (content: Envelope['content']): boolean => content.revocation_status === 'revoked';

export function openEnvelope(event: NostrEvent): Result<Envelope> {
  const repeated = repeatedTag(event, SINGLE_TAGS);
  if (repeated) return fail(`it repeats the "${repeated}" tag`);
  const d = tagValue(event, 'd');
  if (d === undefined) return fail('it has no "d" tag');
  const content = tryJson(event.content);
  if (!isObject(content)) return fail('its content is not a JSON object');

  const expiration = tagValue(event, 'expiration');
  if (!revokes(content)) {
    if (!/^1\.\d+(\.\d+)?$/.test(tagValue(event, 'schema_version') ?? '')) {
      return fail('its "schema_version" tag is not 1.x');
    }
    if (expiration !== undefined && !(/^\d+$/.test(expiration) && Number.isSafeInteger(Number(expiration)))) {
      return fail('its "expiration" tag is not a whole number');
    }
  }
  return ok({
    event,
    address: { kind: event.kind, pubkey: event.pubkey, d },
    content,
    expiration: expiration === undefined ? undefined : Number(expiration),
  });
}

interface Parts {
  readonly kind: number;
  readonly createdAt: number;
  readonly alt: string;
  /** A tag without a value is left out. */
  readonly tags: readonly (readonly [string, string | number | undefined])[];
  readonly content: object;
}

export function envelope({ kind, createdAt, alt, tags, content }: Parts): EventTemplate {
  const written = tags.flatMap(([name, value]) => (value === undefined ? [] : [[name, String(value)]]));
  return {
    kind,
    created_at: createdAt,
    tags: [...written, ['alt', alt], ['schema_version', '1.0']],
    content: asciiJson(content),
  };
}
