import { utf8 } from '../values/encoding.ts';

export interface Framing {
  readonly length: string | null | undefined;
  readonly encoding: string | null | undefined;
}

/** What a parser kept of a body that it read, unless that was visibly unpacked, decoded with loss or cut short. */
export function keptBytes(kept: unknown, { length, encoding }: Framing): Uint8Array | undefined {
  const bytes = typeof kept === 'string' ? utf8(kept) : kept;
  if (!(bytes instanceof Uint8Array)) return undefined;
  if (length) return bytes.length === Number(length) ? bytes : undefined;
  // With no length to hold it against, an empty one may be a default that no parser has filled.
  const isInDoubt =
    bytes.length === 0 ||
    !/^(identity)?$/i.test(encoding ?? '') ||
    (typeof kept === 'string' && kept.includes('\ufffd'));
  return isInDoubt ? undefined : bytes;
}
