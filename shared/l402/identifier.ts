import { bytesToHex, hexToBytes } from '@noble/hashes/utils.js';
import { fromUtf8 } from '../values/encoding.ts';

export interface Identifier {
  readonly paymentHash: string;
  /** The key that the token is bound to. A bearer token has none. */
  readonly agent: string | undefined;
}

/** Version 1, 65 bytes. */
export const boundIdentifier = (paymentHash: string, agent: string): Uint8Array =>
  hexToBytes(`01${paymentHash}${agent}`);

/** Aperture's version 0, 66 bytes, with a random token id. */
export const bearerIdentifier = (paymentHash: string, tokenId: Uint8Array): Uint8Array =>
  hexToBytes(`0000${paymentHash}${bytesToHex(tokenId)}`);

export function readIdentifier(bytes: Uint8Array): Identifier | undefined {
  // The paper's prototype stores the 65 bytes as 130 hex digits.
  const hex = bytes.length === 130 ? (fromUtf8(bytes) ?? '') : bytesToHex(bytes);
  const [, version, paymentHash, rest] = /^(01|0000)([0-9a-f]{64})([0-9a-f]{64})$/.exec(hex) ?? [];
  return paymentHash ? { paymentHash, agent: version === '01' ? rest : undefined } : undefined;
}
