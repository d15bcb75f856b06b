import * as fs from 'node:fs';
import { join } from 'node:path';
import * as z from 'zod';
import type { Fact } from '../../shared/events/facts.ts';
import { versionsToKeep } from '../../shared/identity/key-record.ts';
import { addressOf } from '../../shared/nostr/address.ts';
import { eventSchema, KIND, type NostrEvent } from '../../shared/nostr/event.ts';
import { chunks } from '../../shared/relays/paging.ts';
import { sha256Hex, utf8 } from '../../shared/values/encoding.ts';
import { Format } from '../files.ts';
import { groupBy, lastBy } from './grouping.ts';

const HISTORY_FILE = new Format(1, z.object({ events: z.array(eventSchema) }));
const EVENTS_PER_FILE = 5000;
/** A verifier's clock may be behind ours. */
const MARGIN_SECONDS = 3600;
const LATE_REVOCATION_SECONDS = 86_400;

/** The versions at one `d` are spent once every delegation among them has expired. */
function areSpent(versions: readonly Fact[], now: number): boolean {
  const expiries = versions.flatMap((fact) => (fact.type === 'delegation' ? fact.expiresAt : []));
  const end = expiries.reduce((a, b) => Math.max(a, b), 0);
  // Whoever revokes what the log calls expired may know of a renewal, so that revocation gets its time.
  const isLate = ({ type, event }: Fact): boolean =>
    type === 'revocation' && event.created_at >= end && now - event.created_at < LATE_REVOCATION_SECONDS;
  return expiries.length > 0 && end + MARGIN_SECONDS < now && !versions.some(isLate);
}

/** The events that no longer grant or end anything, in the order given. */
export function spentAmong(facts: readonly Fact[], now: number): Fact[] {
  const subjectOf = (fact: Fact): string => {
    if (fact.type === 'identity') return `key ${fact.event.pubkey}`;
    if (fact.type === 'attestation') return `trust ${fact.event.pubkey} ${fact.attestee} ${fact.capability}`;
    return fact.type === 'deletion' ? fact.event.id : `d ${fact.address.d}`;
  };
  const needed = [...groupBy(facts, subjectOf).values()].flatMap((versions): Fact[] => {
    if (versions[0]?.type === 'attestation') return versions.slice(-1);
    const identities = versions.filter((fact) => fact.type === 'identity');
    if (identities.length === 0) return areSpent(versions, now) ? [] : versions;
    return [...versionsToKeep(identities), ...lastBy(identities, ({ status }) => status)];
  });
  const isNeeded = new Set(needed);
  return facts.filter((fact) => !isNeeded.has(fact));
}

/** Spent events, moved out of the log so that no command has to read them. */
export class History {
  readonly #dir: string;

  constructor(dir: string) {
    this.#dir = dir;
  }

  /** A file is named by what it holds, so the same move can be made twice. */
  add(events: readonly NostrEvent[]): void {
    for (const some of chunks(events, EVENTS_PER_FILE)) {
      const digest = sha256Hex(utf8(some.map(({ id }) => id).join())).slice(0, 32);
      HISTORY_FILE.write(join(this.#dir, `${some[0]?.created_at}-${digest}.json`), { events: some });
    }
  }

  /** The one question that reads all of it. */
  hasDelegation(d: string): boolean {
    const names = fs.existsSync(this.#dir) ? fs.readdirSync(this.#dir) : [];
    return names
      .filter((name) => name.endsWith('.json'))
      .map((name) => join(this.#dir, name))
      .filter((path) => fs.readFileSync(path).includes(JSON.stringify(d)))
      .some((path) =>
        HISTORY_FILE.read(path)?.events.some(
          (event) => event.kind === KIND.delegation && addressOf(event).d === d,
        ),
      );
  }
}
