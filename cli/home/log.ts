import * as z from 'zod';
import type { Attestation } from '../../shared/events/attestation.ts';
import type { Delegation } from '../../shared/events/delegation.ts';
import { type Fact, type FactOf, only } from '../../shared/events/facts.ts';
import type { Identity } from '../../shared/events/identity.ts';
import { restoreEvent } from '../../shared/events/read.ts';
import { eventSchema, type NostrEvent, winnerOf } from '../../shared/nostr/event.ts';
import { Format } from '../files.ts';

const logSchema = z.object({
  relays: z.array(z.string()),
  gateways: z.array(z.string()),
  /** All that this lineage has signed here, oldest first. */
  signed: z.array(eventSchema),
  /** The ids of those that no relay or gateway has accepted yet. */
  unpublished: z.array(z.string()),
  /** Other keys' events that this lineage's delegations rest on. */
  held: z.array(eventSchema),
});

export type LogData = z.infer<typeof logSchema>;

export const LOG_FILE = new Format(1, logSchema);

/** The last of each name, in the order of their signing. */
const lastBy = <T>(items: readonly T[], nameOf: (item: T) => string): T[] => [
  ...new Map(items.map((item) => [nameOf(item), item])).values(),
];

/** The signing log. A rotation re-issues from it alone, because what relays hold may be a thief's. */
export class Log {
  readonly data: LogData;
  readonly #path: string;
  readonly #facts: Fact[];

  constructor(path: string) {
    this.#path = path;
    this.data = LOG_FILE.read(path) ?? { relays: [], gateways: [], signed: [], unpublished: [], held: [] };
    this.#facts = this.data.signed.map(restoreEvent);
  }

  save(): void {
    LOG_FILE.write(this.#path, this.data);
  }

  /** Puts events on record. This comes before anything is sent. */
  append(events: readonly NostrEvent[], held: readonly NostrEvent[] = []): void {
    const { signed, unpublished } = this.data;
    const known = new Set(this.data.held.map(({ id }) => id));
    const fresh = events.filter(({ id }) => !signed.some((event) => event.id === id));
    signed.push(...fresh);
    unpublished.push(...fresh.map(({ id }) => id));
    this.#facts.push(...fresh.map(restoreEvent));
    // An event by one of our own keys that is not in the log may be a thief's, and must never be passed on.
    const own = new Set(signed.map(({ pubkey }) => pubkey));
    this.data.held.push(...held.filter(({ id, pubkey }) => !known.has(id) && !own.has(pubkey)));
    this.save();
  }

  all<T extends Fact['type']>(type: T): FactOf<T>[] {
    return only(type, this.#facts);
  }

  identityOf(pubkey: string): Identity | undefined {
    return winnerOf(this.all('identity').filter(({ event }) => event.pubkey === pubkey));
  }

  /** Every version at one `d`, by any key of the lineage. */
  versions(d: string): NostrEvent[] {
    return [...this.all('delegation'), ...this.all('revocation')].flatMap(({ address, event }) =>
      address.d === d ? event : [],
    );
  }

  liveDelegations(now: number): Delegation[] {
    const revoked = new Set(this.all('revocation').map(({ address }) => address.d));
    return lastBy(this.all('delegation'), ({ address }) => address.d).filter(
      ({ address, expiresAt }) => !revoked.has(address.d) && expiresAt > now,
    );
  }

  /** The last word on each key and capability, retractions included. */
  attestations(): Attestation[] {
    return lastBy(this.all('attestation'), ({ attestee, capability }) => `${attestee} ${capability}`);
  }

  /** What a relay should hold: the last version at each address, unless it has expired. */
  current(now: number): NostrEvent[] {
    const addressed = this.#facts.filter((fact) => fact.type !== 'deletion');
    return lastBy(addressed, ({ address }) => `${address.kind} ${address.pubkey} ${address.d}`)
      .filter((fact) => fact.type !== 'delegation' || fact.expiresAt > now)
      .map(({ event }) => event);
  }
}
