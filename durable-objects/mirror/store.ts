import { LRUCache } from 'lru-cache';
import { type Fact, type Facts, INDEX, indexNames } from '../../shared/events/facts.ts';
import { restoreEvent } from '../../shared/events/read.ts';
import { KIND, type NostrEvent } from '../../shared/nostr/event.ts';
import { unixNow } from '../../shared/values/time.ts';
import { migrate } from '../migrate.ts';

const FORMAT = [
  `CREATE TABLE events (
     seq INTEGER PRIMARY KEY,      -- the order first seen
     id TEXT NOT NULL UNIQUE, author TEXT NOT NULL, kind INTEGER NOT NULL, d TEXT,
     target TEXT,                  -- the delegatee or attestee
     account TEXT NOT NULL,        -- whose quota it counts against
     weight INTEGER NOT NULL,
     live_until INTEGER NOT NULL,  -- 0 once it grants nothing
     json TEXT NOT NULL);
   CREATE INDEX events_by_author ON events (author, kind, live_until);
   CREATE INDEX events_by_account ON events (account, live_until, weight);
   CREATE TABLE entries (name TEXT, seq INTEGER, PRIMARY KEY (name, seq)) WITHOUT ROWID;
   CREATE TABLE members (
     lane TEXT, key TEXT, branches TEXT NOT NULL, hops INTEGER NOT NULL, kin INTEGER NOT NULL, synced INTEGER NOT NULL,
     PRIMARY KEY (lane, key)) WITHOUT ROWID;
   CREATE TABLE admitted (position INTEGER PRIMARY KEY, key TEXT NOT NULL UNIQUE);
   CREATE TABLE notes (name TEXT PRIMARY KEY, value) WITHOUT ROWID;`,
];

export const FOREVER = Number.MAX_SAFE_INTEGER;

/** An event counts once for each 2 KiB begun, so a quota bounds bytes too. */
export const weightOf = (event: NostrEvent): number => Math.ceil(JSON.stringify(event).length / 2048);

const LISTED = 'SELECT seq, json FROM entries JOIN events USING (seq) WHERE name = ?1';
/** Dead delegations to a key only explain a denial, so a few will do. */
const DELEGATIONS_TO = `${LISTED} AND live_until > ?2
  UNION ALL SELECT * FROM (${LISTED} AND live_until <= ?2 ORDER BY seq DESC LIMIT 16)`;
/** No decision reads these, and anyone in the working set can make them long. */
const FOR_DISPLAY = [INDEX.delegationsBy(''), INDEX.named(''), INDEX.offering('')];

const CACHED_JSON_CHARS = 4_000_000;

/** A Mirror's events. They stay in SQLite, and only recently used ones are in memory. */
export class Store implements Facts {
  readonly sql: SqlStorage;
  readonly #cache = new LRUCache<string, readonly Fact[]>({ max: 20_000, maxSize: CACHED_JSON_CHARS });

  constructor(storage: DurableObjectStorage) {
    migrate(storage, FORMAT);
    this.sql = storage.sql;
  }

  #rows(name: string): Iterable<{ json: string }> {
    if (name.startsWith(INDEX.delegationsTo(''))) return this.sql.exec(DELEGATIONS_TO, name, unixNow());
    return FOR_DISPLAY.some((prefix) => name.startsWith(prefix))
      ? this.sql.exec(`${LISTED} ORDER BY seq DESC LIMIT 1000`, name)
      : this.sql.exec(`${LISTED} ORDER BY seq`, name);
  }

  at(name: string): readonly Fact[] {
    const cached = this.#cache.get(name);
    if (cached) return cached;
    const facts: Fact[] = [];
    let size = name.length;
    for (const { json } of this.#rows(name)) {
      size += json.length;
      facts.push(restoreEvent(JSON.parse(json)));
    }
    this.#cache.set(name, facts, { size });
    return facts;
  }

  has(id: string): boolean {
    return this.sql.exec('SELECT 1 FROM events WHERE id = ?', id).toArray().length > 0;
  }

  byId(id: string): Fact | undefined {
    const [row] = this.sql.exec<{ json: string }>('SELECT json FROM events WHERE id = ?', id).toArray();
    return row && restoreEvent(JSON.parse(row.json));
  }

  accountOf({ event }: Fact): string | undefined {
    return this.sql
      .exec<{ account: string }>('SELECT account FROM events WHERE id = ?', event.id)
      .toArray()[0]?.account;
  }

  add(fact: Fact, account: string, liveUntil: number): void {
    const { event } = fact;
    const d = fact.type === 'deletion' ? null : fact.address.d;
    const target =
      fact.type === 'delegation' ? fact.delegatee : fact.type === 'attestation' ? fact.attestee : null;
    const row = [event.id, event.pubkey, event.kind, d, target, account, weightOf(event), liveUntil];
    const { seq } = this.sql
      .exec<{ seq: number }>(
        'INSERT INTO events VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?) RETURNING seq',
        ...row,
        JSON.stringify(event),
      )
      .one();
    this.sql.exec('INSERT INTO entries SELECT value, ? FROM json_each(?)', seq, this.#uncache(fact));
  }

  remove(fact: Fact): void {
    const [row] = this.sql
      .exec<{ seq: number }>('DELETE FROM events WHERE id = ? RETURNING seq', fact.event.id)
      .toArray();
    if (!row) return;
    this.sql.exec(
      'DELETE FROM entries WHERE seq = ? AND name IN (SELECT value FROM json_each(?))',
      row.seq,
      this.#uncache(fact),
    );
  }

  /** Gives the fact's index names, as JSON. */
  #uncache(fact: Fact): string {
    const names = indexNames(fact);
    for (const name of names) this.#cache.delete(name);
    return JSON.stringify(names);
  }

  /** Frees the fact's share of the quota. Gives false if that was done before. */
  markDead({ event }: Fact): boolean {
    return (
      this.sql.exec('UPDATE events SET live_until = 0 WHERE id = ? AND live_until > 0', event.id)
        .rowsWritten > 0
    );
  }

  /** The delegations or attestations by a key that still grant something. */
  live(author: string, kind: number): { id: string; d: string; target: string }[] {
    const query = 'SELECT id, d, target FROM events WHERE author = ? AND kind = ? AND live_until > ?';
    return this.sql.exec<{ id: string; d: string; target: string }>(query, author, kind, unixNow()).toArray();
  }

  by(author: string, kind: number): Fact[] {
    const rows = this.sql.exec<{ json: string }>(
      'SELECT json FROM events WHERE author = ? AND kind = ?',
      author,
      kind,
    );
    return rows.toArray().map(({ json }) => restoreEvent(JSON.parse(json)));
  }

  /** The authors of the oldest events, once there are more than `limit`. */
  oldestBeyond(limit: number): string[] {
    const query = 'SELECT author FROM events ORDER BY seq LIMIT max(0, (SELECT count(*) FROM events) - ?)';
    return this.sql
      .exec<{ author: string }>(query, limit)
      .toArray()
      .map(({ author }) => author);
  }

  /** The `d` tags of these keys' identities. */
  namesOf(keys: readonly string[]): string[] {
    const query =
      'SELECT DISTINCT d FROM events WHERE author IN (SELECT value FROM json_each(?)) AND kind = ?';
    return this.sql
      .exec<{ d: string }>(query, JSON.stringify(keys), KIND.identity)
      .toArray()
      .map(({ d }) => d);
  }

  note(name: string): string | number | undefined {
    return this.sql
      .exec<{ value: string | number }>('SELECT value FROM notes WHERE name = ?', name)
      .toArray()[0]?.value;
  }

  setNote(name: string, value: string | number): void {
    this.sql.exec('INSERT OR REPLACE INTO notes VALUES (?, ?)', name, value);
  }
}
