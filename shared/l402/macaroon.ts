import { equalBytes } from '@noble/curves/utils.js';
import { hmac } from '@noble/hashes/hmac.js';
import { sha256 } from '@noble/hashes/sha2.js';
import { concatBytes } from '@noble/hashes/utils.js';
import { utf8 } from '../values/encoding.ts';
import { MAX_CAVEATS, MAX_MACAROON_BYTES } from '../values/limits.ts';
import { fail, messageOf, ok, type Result } from '../values/result.ts';

/** A macaroon or one of its caveats. Only a third-party caveat has a `verificationId`. */
export interface Section {
  readonly location?: Uint8Array;
  readonly identifier: Uint8Array;
  readonly verificationId?: Uint8Array;
}

export interface Macaroon extends Omit<Section, 'verificationId'> {
  readonly caveats: readonly Section[];
  readonly signature: Uint8Array;
}

// The V2 binary format as libmacaroons writes it. The L402 repository's page on macaroons differs from it.
const VERSION = 2;
const END = 0;
const FIELD = { location: 1, identifier: 2, verificationId: 4, signature: 6 } as const;
const KEY_GENERATOR = utf8('macaroons-key-generator');

const mac = (key: Uint8Array, message: Uint8Array): Uint8Array => hmac(sha256, key, message);

const firstSignature = (rootKey: Uint8Array, identifier: Uint8Array): Uint8Array =>
  mac(mac(KEY_GENERATOR, rootKey), identifier);

function chain(signature: Uint8Array, { identifier, verificationId }: Section): Uint8Array {
  if (!verificationId) return mac(signature, identifier);
  return mac(signature, concatBytes(mac(signature, verificationId), mac(signature, identifier)));
}

/** Appends caveats. It needs no key, and cannot be undone. */
export function attenuate(macaroon: Macaroon, caveats: readonly string[]): Macaroon {
  if (macaroon.caveats.length + caveats.length > MAX_CAVEATS) {
    throw new RangeError(`A macaroon holds at most ${MAX_CAVEATS} caveats`);
  }
  const added = caveats.map((caveat) => ({ identifier: utf8(caveat) }));
  return {
    ...macaroon,
    caveats: [...macaroon.caveats, ...added],
    signature: added.reduce(chain, macaroon.signature),
  };
}

export function mintMacaroon(
  rootKey: Uint8Array,
  identifier: Uint8Array,
  caveats: readonly string[],
  location = 'nostr-agent',
): Macaroon {
  const signature = firstSignature(rootKey, identifier);
  return attenuate({ location: utf8(location), identifier, caveats: [], signature }, caveats);
}

/** Checks the HMAC chain only. What the caveats say is for the caller to enforce. */
export const isMintedBy = ({ identifier, caveats, signature }: Macaroon, rootKey: Uint8Array): boolean =>
  equalBytes(caveats.reduce(chain, firstSignature(rootKey, identifier)), signature);

function field(type: number, value: Uint8Array | undefined): Uint8Array[] {
  if (!value) return [];
  const header = [type];
  let length = value.length;
  for (; length > 0x7f; length >>= 7) header.push((length & 0x7f) | 0x80);
  return [Uint8Array.of(...header, length), value];
}

const section = ({ location, identifier, verificationId }: Section): Uint8Array[] => [
  ...field(FIELD.location, location),
  ...field(FIELD.identifier, identifier),
  ...field(FIELD.verificationId, verificationId),
  Uint8Array.of(END),
];

export const encodeMacaroon = (macaroon: Macaroon): Uint8Array =>
  concatBytes(
    Uint8Array.of(VERSION),
    ...section(macaroon),
    ...macaroon.caveats.flatMap(section),
    Uint8Array.of(END),
    ...field(FIELD.signature, macaroon.signature),
  );

class Reader {
  readonly #bytes: Uint8Array;
  #at = 0;

  constructor(bytes: Uint8Array) {
    this.#bytes = bytes;
  }

  get done(): boolean {
    return this.#at === this.#bytes.length;
  }

  #take(length: number): Uint8Array {
    if (this.#at + length > this.#bytes.length) throw new Error('it is cut short');
    return this.#bytes.subarray(this.#at, (this.#at += length));
  }

  skip(byte: number): boolean {
    if (this.done) throw new Error('it is cut short');
    if (this.#bytes[this.#at] !== byte) return false;
    this.#at++;
    return true;
  }

  field(type: number): Uint8Array | undefined {
    if (!this.skip(type)) return undefined;
    let length = 0;
    for (let shift = 0; shift <= 14; shift += 7) {
      const [byte = 0] = this.#take(1);
      length |= (byte & 0x7f) << shift;
      if (byte < 0x80) return this.#take(length);
    }
    throw new Error('a field is too long');
  }

  section(): Section {
    const location = this.field(FIELD.location);
    const identifier = this.field(FIELD.identifier);
    const verificationId = this.field(FIELD.verificationId);
    if (!identifier || !this.skip(END)) throw new Error('its fields are unknown or out of order');
    return { ...(location && { location }), identifier, ...(verificationId && { verificationId }) };
  }
}

export function decodeMacaroon(bytes: Uint8Array): Result<Macaroon> {
  if (bytes.length > MAX_MACAROON_BYTES) return fail(`it is longer than ${MAX_MACAROON_BYTES} bytes`);
  try {
    const reader = new Reader(bytes);
    if (!reader.skip(VERSION)) return fail('it is not in the V2 binary format');
    const { verificationId, ...head } = reader.section();
    if (verificationId) return fail('its fields are unknown or out of order');
    const caveats: Section[] = [];
    while (!reader.skip(END)) {
      if (caveats.push(reader.section()) > MAX_CAVEATS)
        return fail(`it has more than ${MAX_CAVEATS} caveats`);
    }
    const signature = reader.field(FIELD.signature);
    if (signature?.length !== 32) return fail('its signature is not 32 bytes');
    return reader.done ? ok({ ...head, caveats, signature }) : fail('bytes follow its signature');
  } catch (error) {
    return fail(messageOf(error));
  }
}
