// A log may lack what its keys have signed: it was restored from a backup, or the key is also used elsewhere.
import { publishedAt } from '../shared/delegation/resolve.ts';
import type { Delegation } from '../shared/events/delegation.ts';
import { INDEX, only } from '../shared/events/facts.ts';
import { KIND } from '../shared/nostr/event.ts';
import type { Survey } from '../shared/relays/survey.ts';
import { unixNow } from '../shared/values/time.ts';
import type { Log } from './home/log.ts';
import { askTargets } from './published-keys.ts';

export const findGrants = (survey: Survey, from: string[], to: readonly string[]): Promise<void> =>
  survey.look({
    values: to,
    filter: (keys) => ({ kinds: [KIND.delegation], authors: from, '#p': keys }),
    names: (key) => [INDEX.delegationsTo(key)],
    wants: (fact, keys) =>
      fact.type === 'delegation' && from.includes(fact.event.pubkey) && keys.has(fact.delegatee),
  });

/** The `d` of each delegation in the survey that may be live. `from` is our lineage, with the key in use first. */
export function grantsFound(
  { facts }: Survey,
  log: Log,
  from: readonly string[],
  to: readonly string[],
): string[] {
  const [inUse] = from;
  // A thief of an old key must not get a delegation revoked by naming its `d`.
  const isOverruled = ({ event, address }: Delegation): boolean =>
    event.pubkey !== inUse && log.versions(address.d).some(({ pubkey }) => pubkey === inUse);
  return to
    .flatMap((key) => only('delegation', facts.at(INDEX.delegationsTo(key))))
    .filter((found) => from.includes(found.event.pubkey) && found.expiresAt > unixNow())
    .filter((found) => !log.isRevoked(found.address.d) && !isOverruled(found))
    .map(({ address }) => address.d);
}

/** The `d` of those logged delegations that, by the relays, their signer or a later key of ours has revoked or deleted. */
export async function endedElsewhere(log: Log, delegations: readonly Delegation[]): Promise<string[]> {
  if (delegations.length === 0) return [];
  const authors = log.keys;
  const { survey } = await askTargets({ relays: log.data.relays, gateways: [] }, '', async (asked) => {
    await asked.look({
      values: authors,
      filter: (keys) => ({ kinds: [KIND.deletion], authors: keys }),
      names: () => [],
      wants: ({ type, event }, keys) => type === 'deletion' && keys.has(event.pubkey),
    });
    await asked.look({
      values: delegations.map(({ address }) => address.d),
      filter: (ds) => ({ kinds: [KIND.delegation], authors, '#d': ds }),
      names: () => [],
      wants: ({ type, event }) => type === 'revocation' && authors.includes(event.pubkey),
    });
  });
  // A deletion may name one by its id.
  for (const delegation of delegations) survey.facts.add(delegation);
  return delegations
    .map(({ address }) => address)
    .filter((address) =>
      authors
        .slice(authors.indexOf(address.pubkey))
        .some((pubkey) => publishedAt(survey.facts, { ...address, pubkey }).ending),
    )
    .map(({ d }) => d);
}
