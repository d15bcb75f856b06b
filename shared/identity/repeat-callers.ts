import { schnorr } from '@noble/curves/secp256k1.js';
import { bytesToNumberBE } from '@noble/curves/utils.js';
import { hexToBytes } from '@noble/hashes/utils.js';
import { LRUCache } from 'lru-cache';
import { type SignatureCheck, verifySignature } from '../nostr/schnorr.ts';
import { HEX_64 } from '../values/encoding.ts';

const { BASE, Fn, Fp } = schnorr.Point;

export type KeyTable = typeof BASE;

/** A copy of the base point, with a wider table than noble's own. Noble builds each table at its first use. */
const G = schnorr.Point.fromAffine(BASE.toAffine()).precompute(8);

/** It takes about 0.6 MB. */
export const tableFor = (pubkey: string): KeyTable =>
  schnorr.utils.lift_x(BigInt(`0x${pubkey}`)).precompute(8);

/** BIP340 verification, step for step as in noble, which cannot be handed a point that has a table. */
export function verifyWithTable(
  signature: string,
  digest: Uint8Array,
  pubkey: string,
  table: KeyTable,
): boolean {
  if (!HEX_64.test(signature)) return false;
  const r = BigInt(`0x${signature.slice(0, 64)}`);
  const s = BigInt(`0x${signature.slice(64)}`);
  if (!Fp.isValidNot0(r) || !Fn.isValidNot0(s)) return false;
  const challenge = schnorr.utils.taggedHash(
    'BIP0340/challenge',
    hexToBytes(signature.slice(0, 64) + pubkey),
    digest,
  );
  const e = Fn.create(bytesToNumberBE(challenge));
  const R = G.multiplyUnsafe(s).add(table.multiplyUnsafe(Fn.neg(e)));
  if (R.is0()) return false;
  const { x, y } = R.toAffine();
  return y % 2n === 0n && x === r;
}

export const ALLOWED_BEFORE_TABLE = 16;
export const MAX_TABLES = 24;
const IDLE_SECONDS = 60;

/** Checks signatures faster for keys that keep being allowed. Only allowed requests earn a table. */
export class RepeatCallers {
  readonly #allowed = new LRUCache<string, number>({ max: 4096 });
  readonly #tables = new Map<string, { table: KeyTable; usedAt: number }>();

  readonly verify: SignatureCheck = (signature, digest, pubkey) => {
    const held = this.#tables.get(pubkey);
    return held
      ? verifyWithTable(signature, digest, pubkey, held.table)
      : verifySignature(signature, digest, pubkey);
  };

  get tables(): number {
    return this.#tables.size;
  }

  noteAllowed(pubkey: string, now: number): void {
    const held = this.#tables.get(pubkey);
    if (held) {
      held.usedAt = now;
      return;
    }
    const count = (this.#allowed.get(pubkey) ?? 0) + 1;
    this.#allowed.set(pubkey, count % ALLOWED_BEFORE_TABLE);
    if (count < ALLOWED_BEFORE_TABLE) return;
    // Only idle tables make way. Busy keys that evicted each other would spend their time building.
    for (const [key, { usedAt }] of this.#tables) if (now - usedAt >= IDLE_SECONDS) this.#tables.delete(key);
    if (this.#tables.size < MAX_TABLES) this.#tables.set(pubkey, { table: tableFor(pubkey), usedAt: now });
  }
}
