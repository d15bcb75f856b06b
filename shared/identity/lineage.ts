import { type Facts, INDEX, only } from '../events/facts.ts';
import type { Identity } from '../events/identity.ts';
import { commitmentTo } from '../nostr/keys.ts';
import { MAX_LINEAGE } from '../values/limits.ts';
import type { Clock } from '../values/time.ts';
import { handoverTime, type KeyRecord, keyRecord, selfRetirementTime } from './key-record.ts';

/** Public key to `next_key_hash`, both in hex. */
export type Pins = Readonly<Record<string, string>>;

export type KeyEnd = 'key_retired' | 'decommissioned';

function remembered<T>(compute: (key: string) => T): (key: string) => T {
  const known = new Map<string, T>();
  return (key) => {
    if (!known.has(key)) known.set(key, compute(key));
    return known.get(key) as T;
  };
}

/** Who succeeds whom, and which keys are still in force. */
export class Lineages {
  readonly #facts: Facts;
  readonly #pins: Pins;

  constructor(facts: Facts, pins: Pins) {
    this.#facts = facts;
    this.#pins = pins;
  }

  readonly identities: (key: string) => readonly Identity[] = remembered((key) =>
    only('identity', this.#facts.at(INDEX.identitiesOf(key))),
  );

  readonly record: (key: string) => KeyRecord = remembered((key) => keyRecord(this.identities(key)));

  commitment(key: string): string | undefined {
    return this.#pins[key] ?? this.record(key).commitment?.nextKeyHash;
  }

  /** The key that `key` says it succeeds, whether or not that key agrees. */
  claimedPredecessor(key: string): string | undefined {
    return this.record(key).ancestry?.prevKey;
  }

  readonly predecessor: (key: string) => string | undefined = remembered((key) => {
    const claimed = this.claimedPredecessor(key);
    return claimed && claimed !== key && this.commitment(claimed) === commitmentTo(key) ? claimed : undefined;
  });

  readonly successor: (key: string) => string | undefined = remembered((key) => {
    const commitment = this.commitment(key);
    const heir = commitment && this.#facts.at(INDEX.heirsOf(commitment))[0]?.event.pubkey;
    return heir && heir !== key && this.claimedPredecessor(heir) === key ? heir : undefined;
  });

  // The bound counts from the key in question. Counted from the first key, a thief
  // could push the rightful successor over it by inventing ancestors.
  #walk(key: string, step: (key: string) => string | undefined): string[] {
    const keys = [key];
    for (let next = step(key); next && keys.length < MAX_LINEAGE && !keys.includes(next); next = step(next)) {
      keys.push(next);
    }
    return keys;
  }

  /** The keys that `key` acts for: itself, then its predecessors, newest first. */
  readonly represented: (key: string) => readonly string[] = remembered((key) =>
    this.#walk(key, this.predecessor),
  );

  actsFor(key: string, other: string): boolean {
    return key === other || this.represented(key).includes(other);
  }

  /** The key and its successors. What they sign can end what the key holds or gave; a predecessor's word cannot. */
  readonly onward: (key: string) => readonly string[] = remembered((key) => this.#walk(key, this.successor));

  /** Every key of the lineage, newest first. */
  readonly lineage: (key: string) => readonly string[] = remembered((key) => [
    ...new Set([...this.onward(key).toReversed(), ...this.represented(key)]),
  ]);

  latest(key: string): string {
    return this.lineage(key)[0] ?? key;
  }

  retiresAt(key: string): number {
    const { rotated } = this.record(key);
    const successor = this.successor(key);
    const handover = successor && this.record(successor).handover;
    return Math.min(
      rotated ? selfRetirementTime(rotated) : Infinity,
      handover ? handoverTime(handover) : Infinity,
    );
  }

  /** Why a key is not in force, if it is not. */
  ended(key: string, clock: Clock): KeyEnd | undefined {
    if (this.record(key).decommissioned) return 'decommissioned';
    return clock.reached(this.retiresAt(key)) ? 'key_retired' : undefined;
  }

  hasConflict(key: string): boolean {
    const { commitment, conflict } = this.record(key);
    return (
      conflict !== undefined || (commitment !== undefined && commitment.nextKeyHash !== this.commitment(key))
    );
  }
}
