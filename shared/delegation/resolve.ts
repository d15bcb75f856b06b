import type { Attestation } from '../events/attestation.ts';
import type { Delegation, Revocation } from '../events/delegation.ts';
import type { Deletion } from '../events/deletion.ts';
import { type Fact, type Facts, INDEX, only } from '../events/facts.ts';
import type { Identity } from '../events/identity.ts';
import type { View } from '../identity/view.ts';
import { type Address, formatAddress, parseAddress } from '../nostr/address.ts';
import { winnerOf } from '../nostr/event.ts';

export interface Resolved {
  /** The newest version that grants something. A revoked address may have none on record. */
  readonly delegation: Delegation | undefined;
  readonly ending: Revocation | Deletion | undefined;
  /** Two versions carry the winning date, as when relays were told different things. */
  readonly tied: boolean;
}

/** What one key has published at one address. An ending is final, whatever its date. */
export function publishedAt(facts: Facts, address: Address): Resolved {
  const versions = facts.at(INDEX.versionsAt(address));
  const delegations = only('delegation', versions);
  const delegation = winnerOf(delegations);
  const targets = [formatAddress(address), ...delegations.map(({ event }) => event.id)];
  const deletions = targets.flatMap((target) => facts.at(INDEX.deletionsOf(address.pubkey, target)));
  return {
    delegation,
    ending: only('revocation', versions)[0] ?? only('deletion', deletions)[0],
    tied: delegations.filter(({ event }) => event.created_at === delegation?.event.created_at).length > 1,
  };
}

/** The latest key of the lineage that has published at this `d` has the last word. */
export function resolveDelegation({ facts, lineages }: View, address: Address): Resolved {
  let ending: Resolved['ending'];
  for (const pubkey of lineages.lineage(address.pubkey)) {
    const found = publishedAt(facts, { ...address, pubkey });
    ending ??= found.ending;
    // Past an ending, an older key's version only serves to explain what was revoked.
    if (found.delegation) return { ...found, ending };
  }
  return { delegation: undefined, ending, tied: false };
}

/** Every version of a delegation that the lineage has published at this `d`. */
export const versionsIn = ({ facts, lineages }: View, address: Address): Delegation[] =>
  only(
    'delegation',
    lineages.lineage(address.pubkey).flatMap((pubkey) => facts.at(INDEX.versionsAt({ ...address, pubkey }))),
  );

/** The known events that a revocation or deletion speaks of. Any other event speaks of none. */
export function endedBy(
  view: View,
  fact: Fact,
  byIds: (ids: readonly string[]) => readonly Fact[],
): (Delegation | Attestation)[] {
  if (fact.type === 'revocation') return versionsIn(view, fact.address);
  if (fact.type !== 'deletion') return [];
  const { event, targets } = fact;
  const named = byIds(targets).filter((one) => one.event.pubkey === event.pubkey);
  const addresses = targets.flatMap((target) => parseAddress(target) ?? []);
  const attested = addresses.flatMap((address) => view.facts.at(INDEX.versionsAt(address)));
  return [
    ...[...addresses, ...only('delegation', named).map(({ address }) => address)].flatMap((address) =>
      versionsIn(view, address),
    ),
    ...only('attestation', [
      ...named,
      ...attested.filter((said) => said.event.created_at <= event.created_at),
    ]),
  ];
}

export function resolveIdentity(
  { lineages }: View,
  { pubkey, d }: Omit<Address, 'kind'>,
): Identity | undefined {
  for (const key of lineages.lineage(pubkey)) {
    const winner = winnerOf(lineages.identities(key).filter((version) => version.d === d));
    if (winner) return winner;
  }
  return undefined;
}
