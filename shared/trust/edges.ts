import type { Attestation } from '../events/attestation.ts';
import { type Fact, type Facts, INDEX, only } from '../events/facts.ts';
import type { View } from '../identity/view.ts';
import { formatAddress } from '../nostr/address.ts';
import { winnerOf, winnerFirst } from '../nostr/event.ts';
import { CLOCK_SKEW_SECONDS } from '../values/limits.ts';

/** As NIP-09 has it: by id, or by an address up to the deletion's date. So a key can attest again. */
export function isDeleted(facts: Facts, { event, address }: Attestation): boolean {
  const byAddress = facts.at(INDEX.deletionsOf(event.pubkey, formatAddress(address)));
  return (
    facts.at(INDEX.deletionsOf(event.pubkey, event.id)).length > 0 ||
    byAddress.some((deletion) => deletion.event.created_at >= event.created_at)
  );
}

/** An attestation counts from its date, less the skew. */
export const hasBegun = ({ clock }: View, { event }: Fact): boolean =>
  clock.reached(event.created_at - CLOCK_SKEW_SECONDS);

export const givesTrust = ({ facts, clock }: View, said: Attestation): boolean =>
  said.confidence > 0 && !isDeleted(facts, said) && !clock.reached(said.expiration ?? Infinity);

/** The edges that leave a lineage: the weight for each attestee, by the attestee's latest key. */
export function edgesFrom(view: View, attester: string, capability: string): Map<string, number> {
  const { facts, lineages, clock } = view;
  const self = lineages.latest(attester);
  if (lineages.record(self).decommissioned) return new Map();

  const newest = new Map<string, Attestation>();
  for (const key of lineages.lineage(self)) {
    if (lineages.ended(key, clock)) continue;
    for (const said of only('attestation', facts.at(INDEX.attestationsBy(key, capability)))) {
      if (
        winnerOf(facts.at(INDEX.versionsAt(said.address)).filter((one) => hasBegun(view, one)))?.event.id !==
        said.event.id
      )
        continue;
      const attestee = lineages.latest(said.attestee);
      const rival = newest.get(attestee);
      if (attestee !== self && (!rival || winnerFirst(said, rival) < 0)) newest.set(attestee, said);
    }
  }

  const gives = ([attestee, said]: [string, Attestation]): boolean =>
    !lineages.record(attestee).decommissioned && givesTrust(view, said);
  return new Map([...newest].filter(gives).map(([attestee, { confidence }]) => [attestee, confidence]));
}
