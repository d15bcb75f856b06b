import { matchFilter } from 'nostr-tools/filter';
import type { NostrEvent } from '../../shared/nostr/event.ts';
import type { VirtualClock } from './clock.ts';

export interface Manner {
  latencyMs: number;
  /** Events for one filter. Stock relays give 500; fewer let a small flood fill a page. */
  cap: number;
  oldestFirst: boolean;
  /** As strfry does. */
  dropsExpired: boolean;
  /** nostr-rs-relay's `subscriptions_per_min`. Further REQs stall in silence. */
  requestsPerMinute: number;
}

interface Connection {
  subscriptions: Map<string, object[]>;
  /** What it has yet to work through, in order. */
  backlog: (() => void)[];
  requestTimes: number[];
  emit(type: string, event?: object): void;
}

const tagOf = (event: NostrEvent, name: string) => event.tags.find(([tag]) => tag === name)?.[1];
const slotOf = (event: NostrEvent) =>
  event.kind === 5 ? event.id : `${event.kind}:${event.pubkey}:${tagOf(event, 'd')}`;
const newestFirst = (a: NostrEvent, b: NostrEvent) => b.created_at - a.created_at || (a.id < b.id ? -1 : 1);

/** What strfry or nostr-rs-relay would not put up with. */
function complaintAbout(text: string, filters, open: number): string | undefined {
  if (text.length > 128 * 1024) return 'a message over 128 KiB';
  if (open > 20) return 'more than 20 subscriptions';
  for (const { kinds: _kinds, limit: _limit, since: _since, until: _until, ...lists } of filters) {
    const values = Object.values<string[]>(lists).flat();
    if (values.length === 0) return 'a filter by kind alone';
    if (values.some((value) => value.length > 255)) return 'a value over 255 bytes';
  }
  return undefined;
}

/** A stand-in for a stock relay, which can also go down, stall, hang up and lose events. */
export class StandInRelay {
  readonly url: string;
  readonly manner: Manner;
  state: 'up' | 'down' | 'stalled' = 'up';
  /** Since when it has given no trouble. */
  wellSince = 0;
  requests = 0;
  /** The authors that it has answered for. */
  readonly askedAbout = new Set<string>();
  complaint: string | undefined;
  /** Events that it sends as messages too large to be read. */
  readonly oversized = new Set<string>();
  /** nostr-rs-relay can push a new event into the middle of a page. */
  alterPage = (_page: NostrEvent[]) => {};
  /** It has dropped its subscriptions without a word, and refuses new ones. */
  isBroken = false;
  readonly #clock: VirtualClock;
  readonly #slots = new Map<string, { event: NostrEvent; since: number }>();
  readonly #connections = new Set<Connection>();

  constructor(url: string, manner: Manner, clock: VirtualClock) {
    this.url = url;
    this.manner = manner;
    this.#clock = clock;
  }

  #serves(event: NostrEvent): boolean {
    return !this.manner.dropsExpired || Number(tagOf(event, 'expiration') ?? Infinity) > this.#clock.seconds;
  }

  /** Infinity unless it holds the event. */
  heldSince(event: NostrEvent): number {
    const held = this.#slots.get(slotOf(event));
    return held?.event.id === event.id && this.#serves(event) ? held.since : Infinity;
  }

  /** So many events of its author and kind share its second that no filter can be sure to reach it. */
  isBuried({ pubkey, kind, created_at }: NostrEvent): boolean {
    const beside = [...this.#slots.values()].filter(
      ({ event }) => event.pubkey === pubkey && event.kind === kind && event.created_at === created_at,
    );
    return beside.length > this.manner.cap;
  }

  store(event: NostrEvent): void {
    const rival = this.#slots.get(slotOf(event))?.event;
    if (rival && (rival.id === event.id || newestFirst(rival, event) < 0)) return;
    this.#slots.set(slotOf(event), { event, since: this.#clock.now });
    const named = event.kind === 5 ? event.tags[0][1] : undefined;
    for (const [slot, { event: old }] of named ? this.#slots : []) {
      const isNamed = old.id === named || (slot === named && old.created_at <= event.created_at);
      if (isNamed && old.pubkey === event.pubkey) this.#slots.delete(slot);
    }
    this.push(event);
  }

  lose(event: NostrEvent): void {
    if (this.heldSince(event) < Infinity) this.#slots.delete(slotOf(event));
  }

  push(event: NostrEvent): void {
    if (this.isBroken) return;
    for (const connection of this.#connections) {
      this.#later(connection, () => {
        for (const [id, filters] of connection.subscriptions)
          if (filters.some((filter) => matchFilter(filter as never, event)))
            this.#send(connection, id, event);
      });
    }
  }

  /** Stalled connections go on where they stopped. Others are dropped. */
  become(state: StandInRelay['state']): void {
    const goesOn = state === 'stalled' || (state === 'up' && this.state === 'stalled');
    this.state = state;
    this.wellSince = state === 'up' ? this.#clock.now : Infinity;
    for (const connection of this.#connections) {
      if (goesOn) this.#work(connection);
      else if (this.#connections.delete(connection)) connection.emit('close', { code: 1006 });
    }
  }

  #later(connection: Connection, task: () => void): void {
    if (connection.backlog.push(task) === 1) this.#work(connection, this.manner.latencyMs);
  }

  #work(connection: Connection, afterMs = 0): void {
    const { backlog, requestTimes } = connection;
    if (backlog.length === 0) return;
    this.#clock.after(afterMs, () => {
      if (this.state !== 'up' || !this.#connections.has(connection)) return;
      const waitMs = (requestTimes.at(-this.manner.requestsPerMinute) ?? 0) + 60_000 - this.#clock.now;
      if (waitMs > 0 && backlog[0]?.name === 'answer') return this.#work(connection, waitMs);
      backlog.shift()?.();
      this.#work(connection);
    });
  }

  #send(connection: Connection, id: string, event: NostrEvent): void {
    const data = JSON.stringify(['EVENT', id, event]);
    // Cut short, it is as unreadable as one of many megabytes, and cheaper to make.
    connection.emit('message', {
      data: this.oversized.has(event.id) ? data.slice(0, event.id < '8' ? 80 : 170) : data,
    });
  }

  #receive(connection: Connection, text: string): void {
    const [type, id, ...filters] = JSON.parse(text);
    if (type === 'CLOSE') return this.#later(connection, () => connection.subscriptions.delete(id));
    const answer = () => {
      this.requests++;
      connection.requestTimes.push(this.#clock.now);
      if (this.isBroken)
        return connection.emit('message', { data: JSON.stringify(['CLOSED', id, 'error: no database']) });
      connection.subscriptions.set(id, filters);
      this.complaint ??= complaintAbout(text, filters, connection.subscriptions.size);
      for (const filter of filters) {
        for (const author of filter.authors ?? []) this.askedAbout.add(author);
        const found = [];
        for (const { event } of this.#slots.values())
          if (matchFilter(filter, event) && this.#serves(event)) found.push(event);
        const page = found.sort(newestFirst).slice(0, Math.min(filter.limit, this.manner.cap));
        this.alterPage(page);
        for (const event of this.manner.oldestFirst ? page.reverse() : page)
          this.#send(connection, id, event);
      }
      connection.emit('message', { data: JSON.stringify(['EOSE', id]) });
    };
    this.#later(connection, answer);
  }

  connect(isAlive: () => boolean) {
    const listeners = {};
    const connection: Connection = {
      subscriptions: new Map(),
      backlog: [],
      requestTimes: [],
      emit: (type, event) => isAlive() && listeners[type](event),
    };
    const abandon = () => void this.#connections.delete(connection);
    const socket = {
      readyState: 1,
      send: (text: string) => isAlive() && this.#receive(connection, text),
      close: abandon,
      addEventListener: (type, listener) => (listeners[type] = listener),
    };
    if (this.state === 'down') this.#clock.after(this.manner.latencyMs, () => connection.emit('error'));
    else {
      this.#connections.add(connection);
      this.#later(connection, () => connection.emit('open'));
    }
    return { socket, abandon };
  }
}
