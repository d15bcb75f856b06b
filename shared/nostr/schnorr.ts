import { schnorr } from '@noble/curves/secp256k1.js';
import { bytesToHex, hexToBytes } from '@noble/hashes/utils.js';
import { HEX_32, HEX_64 } from '../values/encoding.ts';

export type SignatureCheck = (signature: string, digest: Uint8Array, pubkey: string) => boolean;

/** BIP340, over lowercase hex. */
export const verifySignature: SignatureCheck = (signature, digest, pubkey) =>
  HEX_64.test(signature) &&
  HEX_32.test(pubkey) &&
  schnorr.verify(hexToBytes(signature), digest, hexToBytes(pubkey));

/** Noble draws fresh auxiliary randomness, so two signatures of one message differ. */
export const signDigest = (digest: Uint8Array, secretKey: Uint8Array): string =>
  bytesToHex(schnorr.sign(digest, secretKey));
