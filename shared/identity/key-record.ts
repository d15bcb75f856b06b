import type { Identity } from '../events/identity.ts';
import { winnerOf } from '../nostr/event.ts';
import { GRACE_SECONDS } from '../values/limits.ts';

/** The versions of a key's identity that decide its fate. Later ones cannot undo them. */
export interface KeyRecord {
  readonly commitment: Identity | undefined;
  /** A version that commits to a different successor: a sign that the key was stolen. */
  readonly conflict: Identity | undefined;
  readonly ancestry: Identity | undefined;
  readonly rotated: Identity | undefined;
  readonly decommissioned: Identity | undefined;
  /** The version that retires the predecessor soonest. */
  readonly handover: Identity | undefined;
}

/** Zero grace retires the old key at once, whatever the clocks say. */
export const handoverTime = ({ rotatedAt, gracePeriod }: Identity): number =>
  gracePeriod === 0 ? 0 : rotatedAt + gracePeriod;

export const selfRetirementTime = ({ createdAt }: Identity): number => createdAt + GRACE_SECONDS;

function earliest(
  versions: readonly Identity[],
  timeOf: (version: Identity) => number,
): Identity | undefined {
  let first: Identity | undefined;
  for (const version of versions) if (!first || timeOf(version) < timeOf(first)) first = version;
  return first;
}

/** `versions` are in the order first seen, because the first commitment and the first `prev_key` are pinned. */
export function keyRecord(versions: readonly Identity[]): KeyRecord {
  const commitment = versions.find((version) => version.nextKeyHash);
  return {
    commitment,
    conflict: versions.find(({ nextKeyHash }) => nextKeyHash && nextKeyHash !== commitment?.nextKeyHash),
    ancestry: versions.find((version) => version.prevKey),
    rotated: earliest(
      versions.filter((version) => version.status === 'rotated'),
      selfRetirementTime,
    ),
    decommissioned: versions.find((version) => version.status === 'decommissioned'),
    handover: earliest(versions, handoverTime),
  };
}

export const MAX_NAMES_PER_KEY = 16;

/** What a store must keep of one key's identity: its record, and the winner at each of its first names. */
export function versionsToKeep(versions: readonly Identity[]): Set<Identity> {
  const names = [...new Set(versions.map((version) => version.d))].slice(0, MAX_NAMES_PER_KEY);
  const winners = names.map((d) => winnerOf(versions.filter((version) => version.d === d)));
  const record: Record<string, Identity | undefined> = { ...keyRecord(versions) };
  return new Set([...Object.values(record), ...winners].filter((version) => version !== undefined));
}
