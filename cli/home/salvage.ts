import * as z from 'zod';
import { type Fact, only } from '../../shared/events/facts.ts';
import { readClaim, verifyClaim } from '../../shared/events/read.ts';
import { eventId } from '../../shared/nostr/event.ts';
import { tryJson } from '../../shared/values/json.ts';
import { lastBy } from './grouping.ts';
import { isEnding, type StoredLog } from './log.ts';

/** Inside an event's strings a quote is escaped, so these match only the file's own structure. */
const EVENT_START = /(?=\{\s*"id":)/;
const EVENT_END = /"sig":\s*"\w+"\s*\}/;

function wholeEvents(text: string): Fact[] {
  const facts = text.split(EVENT_START).flatMap((piece) => {
    const end = EVENT_END.exec(piece);
    const claim = readClaim(end && tryJson(piece.slice(0, end.index + end[0].length)));
    const fact = claim.ok ? claim.value.unverified : undefined;
    return fact && eventId(fact.event) === fact.event.id ? fact : [];
  });
  return lastBy(facts, ({ event }) => event.id);
}

function urlsIn(text: string, field: string): string[] | undefined {
  const list = new RegExp(String.raw`"${field}":\s*(\[(?:\s*"[^"]*",?)*\s*\])`).exec(text)?.[1];
  return z.array(z.url()).safeParse(tryJson(list ?? '')).data;
}

/**
 * What is whole in a damaged log. A grant's ending may be among what was lost, so grants are only held: they can be
 * revoked, but are neither sent nor re-issued.
 */
export function salvage(text: string, key: string | undefined): { log: StoredLog; hasTargets: boolean } {
  const facts = wholeEvents(text);
  const own = new Set([key]);
  for (const { event, prevKey } of only('identity', facts).toReversed())
    if (prevKey && own.has(event.pubkey)) own.add(prevKey);
  const isOwn = ({ event }: Fact): boolean => own.has(event.pubkey);
  const stays = (fact: Fact): boolean => isOwn(fact) && (fact.type === 'identity' || isEnding(fact));
  const signed = facts.filter((fact) => stays(fact) && verifyClaim({ unverified: fact }).ok);
  const [relays, gateways] = [urlsIn(text, 'relays'), urlsIn(text, 'gateways')];
  return {
    log: {
      relays: relays ?? [],
      gateways: gateways ?? [],
      signed: signed.map(({ event }) => event),
      unpublished: [],
      held: facts.filter((fact) => !stays(fact)).map(({ event }) => event),
    },
    hasTargets: relays !== undefined && gateways !== undefined,
  };
}
