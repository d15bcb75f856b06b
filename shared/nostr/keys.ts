import { schnorr } from '@noble/curves/secp256k1.js';
import { bytesToHex, hexToBytes } from '@noble/hashes/utils.js';
import { decode, npubEncode } from 'nostr-tools/nip19';
import { hashOfHex, HEX_32 } from '../values/encoding.ts';
import { fail, ok, type Result } from '../values/result.ts';

export const generateSecretKey = (): Uint8Array => schnorr.utils.randomSecretKey();
export const publicKeyOf = (secretKey: Uint8Array): string => bytesToHex(schnorr.getPublicKey(secretKey));
export const toNpub = (pubkey: string): string => npubEncode(pubkey);

/** The `next_key_hash` that commits to this public key. */
export const commitmentTo = (pubkey: string): string => hashOfHex(pubkey);

const tidy = (typed: string): string =>
  typed
    .replace(/\s+/g, '')
    .toLowerCase()
    .replace(/^nostr:/, '');

function toHex(key: string, prefix: 'npub' | 'nsec'): Result<string> {
  if (HEX_32.test(key)) return ok(key);
  if (!key.startsWith(`${prefix}1`)) return fail(`use 64 hex digits or an ${prefix}`);
  try {
    const { data } = decode(key);
    const hex = data instanceof Uint8Array ? bytesToHex(data) : data;
    if (typeof hex === 'string' && HEX_32.test(hex)) return ok(hex);
  } catch {
    // The library's error quotes the key.
  }
  return fail(`this ${prefix} is mistyped or cut short; copy it again`);
}

/** A public key as a person types it: hex or npub, in either case, with stray spaces. */
export function parsePublicKey(typed: string): Result<string> {
  const key = tidy(typed);
  return key.startsWith('nsec1') ? fail('this is a secret key; use its npub') : toHex(key, 'npub');
}

/** A secret key as a person types it: hex or nsec, in either case, with stray spaces. */
export function parseSecretKey(typed: string): Result<Uint8Array> {
  const key = tidy(typed);
  const hex = key.startsWith('npub1') ? fail('this is a public key; use its nsec') : toHex(key, 'nsec');
  if (!hex.ok) return hex;
  const inRange = schnorr.Point.Fn.isValidNot0(BigInt(`0x${hex.value}`));
  return inRange ? ok(hexToBytes(hex.value)) : fail('this number is not a secp256k1 secret key');
}
