import {
  buildAttestation,
  buildDelegation,
  buildIdentity,
  buildRevocation,
} from '../shared/events/builders.ts';
import type { Identity } from '../shared/events/identity.ts';
import { parseAddress } from '../shared/nostr/address.ts';
import { KIND, nextCreatedAt, type NostrEvent, tagValue } from '../shared/nostr/event.ts';
import { commitmentTo, publicKeyOf } from '../shared/nostr/keys.ts';
import type { Log } from './home/log.ts';

export interface Rotation {
  readonly log: Log;
  readonly identity: Identity;
  /** Absent where it is lost. */
  readonly oldKey: Uint8Array | undefined;
  readonly newKey: Uint8Array;
  readonly nextKey: Uint8Array;
  readonly compromised: boolean;
  /** The `d` of each delegation that was ended behind the log's back. */
  readonly ended: ReadonlySet<string>;
  readonly now: number;
}

/** Relays are paged by date, so more than a page in one second could not all be read back. */
const PER_SECOND = 16;

/** Every event of a rotation, the successor's identity first. */
export function signRotation({
  log,
  identity,
  oldKey,
  newKey,
  nextKey,
  compromised,
  ended,
  now,
}: Rotation): [NostrEvent, ...NostrEvent[]] {
  const [from, to] = [identity.event.pubkey, publicKeyOf(newKey)];
  const successor = buildIdentity(
    {
      ...identity,
      status: 'active',
      operator: identity.operator === from ? to : identity.operator,
      prevKey: from,
      nextKeyHash: commitmentTo(publicKeyOf(nextKey)),
      createdAt: now,
      rotatedAt: now,
      gracePeriod: compromised ? 0 : undefined,
    },
    newKey,
  );

  // The same `d` and `issued_at` keep each subtree alive.
  const delegations = log
    .liveDelegations(now)
    .filter(({ delegatee }) => delegatee !== to)
    .map((old, at) => {
      const parent = old.parent.kind === KIND.identity ? { ...old.parent, pubkey: to } : old.parent;
      const version = { d: old.address.d, createdAt: now - Math.floor(at / PER_SECOND) };
      return ended.has(version.d)
        ? buildRevocation(version, newKey)
        : buildDelegation({ ...old, parent, ...version }, newKey);
    });

  // Their order of dates is kept, and retractions too: the newest word on a lineage wins, whichever key it names.
  const attestations = log.attestations().map((old) => {
    const attesteeD = parseAddress(tagValue(old.event, 'a') ?? '')?.d;
    return buildAttestation({ ...old, attesteeD, createdAt: old.event.created_at + 1 }, newKey);
  });

  const createdAt = nextCreatedAt(now, [identity.event]);
  // The stolen key may be the one before, if its grace period is still running.
  const gracePeriod = compromised ? 0 : identity.gracePeriod;
  const farewell =
    oldKey && identity.status === 'active'
      ? [
          buildIdentity(
            { ...identity, status: 'rotated', expiration: undefined, gracePeriod, createdAt },
            oldKey,
          ),
        ]
      : [];
  return [successor, ...delegations, ...attestations, ...farewell];
}
