import type { Attestation } from '../events/attestation.ts';
import { type Facts, INDEX, only } from '../events/facts.ts';
import type { View } from '../identity/view.ts';
import { formatAddress } from '../nostr/address.ts';
import { winnerOf, winnerFirst } from '../nostr/event.ts';

/** As NIP-09 has it: by id, or by an address up to the deletion's date. So a key can attest again. */
export function isDeleted(facts: Facts, { event, address }: Attestation): boolean {
  const byAddress = facts.at(INDEX.deletionsOf(event.pubkey, formatAddress(address)));
  return (
    facts.at(INDEX.deletionsOf(event.pubkey, event.id)).length > 0 ||
    byAddress.some((deletion) => deletion.event.created_at >= event.created_at)
  );
}

/** The edges that leave a lineage: the weight for each attestee, by the attestee's latest key. */
export function edgesFrom(
  { facts, lineages, clock }: View,
  attester: string,
  capability: string,
): Map<string, number> {
  const self = lineages.latest(attester);
  if (lineages.record(self).decommissioned) return new Map();

  const newest = new Map<string, Attestation>();
  for (const key of lineages.lineage(self)) {
    if (lineages.ended(key, clock)) continue;
    for (const said of only('attestation', facts.at(INDEX.attestationsBy(key, capability)))) {
      if (winnerOf(facts.at(INDEX.versionsAt(said.address)))?.event.id !== said.event.id) continue;
      const attestee = lineages.latest(said.attestee);
      const rival = newest.get(attestee);
      if (attestee !== self && (!rival || winnerFirst(said, rival) < 0)) newest.set(attestee, said);
    }
  }

  const gives = ([attestee, said]: [string, Attestation]): boolean =>
    said.confidence > 0 &&
    !lineages.record(attestee).decommissioned &&
    !isDeleted(facts, said) &&
    !clock.reached(said.expiration ?? Infinity);
  return new Map([...newest].filter(gives).map(([attestee, { confidence }]) => [attestee, confidence]));
}
