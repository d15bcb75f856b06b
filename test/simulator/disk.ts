import { DatabaseSync } from 'node:sqlite';
import { migrate } from '../../durable-objects/migrate.ts';
import { FORMAT } from '../../durable-objects/mirror/format.ts';

const spare: Disk[] = [];
const used = new Set<string>();

/** A stand-in for one Durable Object's storage, on real SQLite. It can lose power at any write. */
export class Disk {
  /** Statements run, and rows that they gave. */
  work = 0;
  /** How many more writes succeed. */
  writesLeft = Infinity;
  /** What is written after a crash is undone by `recover`, with the transaction that was open. */
  hasCrashed = false;
  readonly #database = new DatabaseSync(':memory:');
  readonly #prepared = new Map();
  #depth = 0;

  /** Used ones are wiped and used again, since preparing statements costs more than a history. */
  static open(): Disk {
    const disk = spare.pop() ?? new Disk();
    migrate(disk as never, FORMAT);
    disk.all('SAVEPOINT empty');
    return disk;
  }

  close(): void {
    this.#database.exec('ROLLBACK TO empty; RELEASE empty');
    Object.assign(this, { writesLeft: Infinity, hasCrashed: false });
    spare.push(this);
  }

  /** How SQLite runs each statement that a Mirror has used so far. */
  plans(): { query: string; plan: string }[] {
    const explain = (query: string) => this.#database.prepare(`EXPLAIN QUERY PLAN ${query}`).all();
    return [...used].map((query) => ({
      query,
      plan: explain(query)
        .map(({ detail }) => detail)
        .join('; '),
    }));
  }

  all(query: string, ...values) {
    if (!this.#prepared.has(query)) this.#prepared.set(query, this.#database.prepare(query));
    return this.#prepared.get(query).all(...values.map((value) => value ?? null));
  }

  readonly sql = {
    exec: (query: string, ...values) => {
      if (query.includes(';')) return this.#database.exec(query);
      if (!query.startsWith('SELECT') && this.writesLeft-- === 0) {
        this.hasCrashed = true;
        if (this.#depth === 0) this.all('SAVEPOINT crash');
      }
      used.add(query);
      const rows = this.all(query, ...values);
      this.work += 1 + rows.length;
      return { toArray: () => rows, one: () => rows[0] };
    },
  };

  transactionSync(work: () => unknown) {
    const isOutermost = this.#depth++ === 0 && !this.hasCrashed;
    if (isOutermost) this.all('SAVEPOINT crash');
    try {
      return work();
    } finally {
      this.#depth--;
      if (isOutermost && !this.hasCrashed) this.all('RELEASE crash');
    }
  }

  recover(): void {
    if (this.hasCrashed) this.#database.exec('ROLLBACK TO crash; RELEASE crash');
    this.hasCrashed = false;
  }
}
