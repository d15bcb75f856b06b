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

/** Without the spaces, quotes, capitals and `nostr:` that come with a copied key. */
export const tidyKey = (typed: string): string =>
  typed
    .replace(/[\s\u200b]+/g, '')
    .toLowerCase()
    .replace(/^(["'])(.*)\1$/, '$2')
    .replace(/^nostr:/, '');

function toHex(key: string, prefix: 'npub' | 'nprofile' | 'nsec'): Result<string> {
  if (HEX_32.test(key)) return ok(key);
  if (!key.startsWith(`${prefix}1`)) return fail(`use 64 hex digits or an ${prefix}`);
  try {
    const { type, data } = decode(key);
    const hex = type === 'nprofile' ? data.pubkey : type === 'nsec' ? bytesToHex(data) : data;
    if (typeof hex === 'string' && HEX_32.test(hex)) return ok(hex);
  } catch {
    // The library's error quotes the key.
  }
  return fail(`this ${prefix} is mistyped or cut short; copy it again`);
}

/** A public key as a person types it: hex, npub or nprofile, in either case, with stray spaces. */
export function parsePublicKey(typed: string): Result<string> {
  const key = tidyKey(typed);
  if (/^(nsec|ncryptsec)1/.test(key)) return fail('this is a secret key; use its npub');
  if (/^(note|nevent|naddr)1/.test(key)) return fail("this names an event; use its author's npub");
  return toHex(key, key.startsWith('nprofile1') ? 'nprofile' : 'npub');
}

/** A secret key as a person types it: hex or nsec, in either case, with stray spaces. */
export function parseSecretKey(typed: string): Result<Uint8Array> {
  const key = tidyKey(typed);
  const hex = /^(npub|nprofile)1/.test(key) ? fail('this is a public key; use its nsec') : toHex(key, 'nsec');
  if (!hex.ok) return hex;
  const inRange = schnorr.Point.Fn.isValidNot0(BigInt(`0x${hex.value}`));
  return inRange ? ok(hexToBytes(hex.value)) : fail('this number is not a secp256k1 secret key');
}
