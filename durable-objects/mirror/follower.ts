import { formatAddress } from '../../shared/nostr/address.ts';
import { KIND } from '../../shared/nostr/event.ts';
import { type Filter, type RelayConnection, RelayRefusal } from '../../shared/relays/connection.ts';
import { chunks, fetchAll, type Sink, tagFilter } from '../../shared/relays/paging.ts';
import type { Home } from './home.ts';
import type { Member, Reach, Work } from './reach.ts';
import { Signal } from './signal.ts';

/** What a follower needs of its relay's link. */
export interface Line {
  readonly sink: Sink;
  readonly filterSize: number;
  /** Halves the filter size, if it can. */
  shrink(): boolean;
  progress(): void;
}

/** Relays cap the filters of one request. With more keys than these hold, it listens by kind. */
const LIVE_FILTERS = 4;

/** Keeps one lane of a Mirror in step with one connection. It listens first and then fetches, so nothing falls between. */
export class Follower {
  /** It has been through all its keys once. */
  caughtUp = false;
  /** Since when work has been waiting, in milliseconds. */
  behindSince: number | undefined = Date.now();
  /** The keys whose events or successors could not be read to their end. */
  readonly cutShort = new WeakSet<Member>();
  anyCutShort = false;

  readonly #home: Home;
  readonly #reach: Reach;
  readonly #relay: RelayConnection;
  readonly #line: Line;
  readonly #kinds: number[];
  readonly #wakeUp = new Signal();
  readonly #due = new Map<Member, Work>();
  readonly #urgent = new Set<Member>();
  #busy = new Map<Member, Work>();
  /** To be fetched again, without anybody waiting for it. */
  #routine: Member[] = [];
  #listening: { filters: string; end: () => void } | undefined;
  #stopped = false;

  constructor(home: Home, reach: Reach, relay: RelayConnection, line: Line) {
    this.#home = home;
    this.#reach = reach;
    this.#relay = relay;
    this.#line = line;
    this.#kinds = home.root ? [KIND.identity, reach.kind, KIND.deletion] : [KIND.identity];
    for (const member of reach.members()) this.#due.set(member, 'fetch');
    reach.listeners.add(this.#want);
  }

  readonly #want = (member: Member, work: Work): void => {
    if (work === 'fetch' || !this.#due.has(member)) this.#due.set(member, work);
    this.behindSince ??= Date.now();
    this.#wakeUp.fire();
  };

  stop(): void {
    this.#stopped = true;
    this.#reach.listeners.delete(this.#want);
    this.#wakeUp.fire();
  }

  hasSettled(member: Member): boolean {
    return !this.#due.has(member) && !this.#busy.has(member);
  }

  /** A request is waiting for this key. */
  hurry(member: Member): void {
    if (this.#due.has(member)) this.#urgent.add(member);
  }

  /** `created_at` is not arrival time, so only a fetch with no `since` is sure to find everything. */
  resync(): void {
    if (this.#routine.length === 0) this.#routine = [...this.#reach.members()];
    this.#wakeUp.fire();
  }

  /** Ends with the connection, or throws what went wrong. */
  async run(): Promise<void> {
    while (!this.#stopped) {
      this.#busy = this.#nextBatch();
      if (this.#busy.size > 0) {
        await this.#listen();
        await this.#read(this.#busy);
        for (const member of this.#busy.keys())
          if (!this.#due.has(member)) this.#reach.markSynced(member, true);
        this.#busy.clear();
        this.#line.progress();
        continue;
      }
      this.caughtUp = true;
      this.behindSince = undefined;
      this.#line.progress();
      const routine = this.#routine.splice(-this.#line.filterSize);
      if (routine.length > 0) await this.#read(new Map(routine.map((member) => [member, 'fetch'])));
      else await this.#wakeUp.next();
    }
  }

  #nextBatch(): Map<Member, Work> {
    const batch = new Map<Member, Work>();
    for (const member of this.#urgent.size > 0 ? this.#urgent : this.#due.keys()) {
      if (batch.size === this.#line.filterSize) break;
      batch.set(member, this.#due.get(member) ?? 'fetch');
      this.#due.delete(member);
      this.#urgent.delete(member);
    }
    return batch;
  }

  #liveFilters(): Filter[] {
    const size = this.#line.filterSize;
    if (this.#reach.size > size * LIVE_FILTERS) return [{ kinds: this.#kinds }];
    const keys = [...this.#reach.members()].map(({ key }) => key).sort();
    const names = chunks(this.#home.store.namesOf(keys), size);
    return [
      // By author, because a revocation has no `p` tag.
      ...chunks(keys, size).map((authors) => ({ kinds: this.#kinds, authors })),
      ...(names.length > LIVE_FILTERS
        ? [{ kinds: [KIND.identity] }]
        : names.map((batch) => ({ kinds: [KIND.identity], '#d': batch }))),
    ];
  }

  async #listen(): Promise<void> {
    // Relays disagree on `limit: 0`. Stored events come through the paged fetch.
    const filters = this.#liveFilters().map((filter) => ({ ...filter, limit: 1 }));
    const text = JSON.stringify(filters);
    if (filters.length === 0 || text === this.#listening?.filters) return;
    try {
      const end = await this.#relay.subscribe(filters, this.#line.sink);
      this.#listening?.end();
      this.#listening = { filters: text, end };
    } catch (error) {
      if (!(error instanceof RelayRefusal && this.#line.shrink())) throw error;
      await this.#listen();
    }
  }

  /** Resolves with the parts that were cut short. */
  async #fetch(
    filter: Filter,
    field: 'authors' | `#${string}`,
    values: readonly string[],
  ): Promise<Filter[]> {
    const cut: Filter[] = [];
    for (const batch of chunks(values, this.#line.filterSize)) {
      cut.push(...(await fetchAll(this.#relay, { ...filter, [field]: batch }, this.#line.sink)));
    }
    return cut;
  }

  async #read(batch: ReadonlyMap<Member, Work>): Promise<void> {
    const { store } = this.#home;
    const members = [...batch.keys()];
    const authors = (extending: boolean): string[] =>
      members.flatMap((one) =>
        batch.get(one) === 'fetch' && this.#reach.extends(one) === extending ? one.key : [],
      );
    const [cutAuthors, cutLeaves, cutNames] = await Promise.all([
      this.#fetch({ kinds: this.#kinds }, 'authors', authors(true)),
      this.#fetch({ kinds: [KIND.identity] }, 'authors', authors(false)),
      // Relays do not index `prev_key`, so a successor is looked for under the same `d`.
      this.#fetch({ kinds: [KIND.identity] }, '#d', store.namesOf(members.map(({ key }) => key))),
    ]);

    const flooded = new Set([...cutAuthors, ...cutLeaves].flatMap((filter) => filter.authors ?? []));
    const crowded = new Set(cutNames.flatMap((filter) => filter['#d'] ?? []));
    for (const member of members) {
      if (flooded.has(member.key)) await this.#fetchEndings(member);
      const cut =
        flooded.has(member.key) ||
        (crowded.size > 0 && store.namesOf([member.key]).some((d) => crowded.has(d)));
      if (cut) this.cutShort.add(member);
      else if (batch.get(member) === 'fetch') this.cutShort.delete(member);
      this.anyCutShort ||= cut;
    }
  }

  /** A key has published more than can be paged through. What would end its known events is asked for by name. */
  async #fetchEndings(member: Member): Promise<void> {
    const { kind } = this.#reach;
    const authors = [member.key];
    member.missed = true;
    const live = this.#home
      .view()
      .lineages.represented(member.key)
      .flatMap((key) => this.#home.store.live(key, kind));
    const addresses = live.map(({ d }) => formatAddress({ kind, pubkey: member.key, d }));
    await this.#fetch(
      { kinds: [kind], authors },
      '#d',
      live.map(({ d }) => d),
    );
    await this.#fetch({ kinds: [KIND.deletion], authors }, '#a', addresses);
    await this.#fetch(
      { kinds: [KIND.deletion], authors },
      '#e',
      live.map(({ id }) => id),
    );
  }

  /** Asks about one key directly, where the searches may have missed it. */
  async probe(key: string): Promise<void> {
    await fetchAll(this.#relay, { kinds: [KIND.identity], authors: [key] }, this.#line.sink);
    if (this.anyCutShort)
      await fetchAll(this.#relay, { kinds: [this.#reach.kind], ...tagFilter('p', [key]) }, this.#line.sink);
  }
}
