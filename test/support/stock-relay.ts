import { type Filter, matchFilters } from 'nostr-tools/filter';
import { type WebSocket, WebSocketServer } from 'ws';
import { listen, type Listening } from '../../cli/sandbox/loopback.ts';
import { MemoryRepository } from '../../cli/sandbox/relay.ts';
import type { NostrEvent } from '../../shared/index.ts';
import { KIND } from '../../shared/nostr/event.ts';
import { atEnd } from './cleanup.ts';

export interface Behaviour {
  /** The most events for one filter. */
  limit: number;
  eventBytes: number;
  /** A larger message drops the socket, with no close code. */
  messageBytes: number;
  /** A longer tag value in a filter gets CLOSED. */
  tagValueBytes?: number;
  /** A REQ that has a filter by kind alone gets EOSE, and no subscription. */
  limitScrapers?: boolean;
  /** For one connection. Further REQs stall in silence. */
  subscriptionsPerMinute?: number;
}

const KIB = 1024;
export const STRFRY: Behaviour = {
  limit: 500,
  eventBytes: 64 * KIB,
  messageBytes: 128 * KIB,
  tagValueBytes: 255,
};
export const NOSTR_RS: Behaviour = { limit: Infinity, eventBytes: 256 * KIB, messageBytes: 256 * KIB };

const DRIP_MS = 500;

const tagValuesOf = (filter: Filter) =>
  Object.entries(filter).flatMap(([name, values]) => (name.startsWith('#') ? (values as string[]) : []));
const isByKindAlone = (filter: Filter) => !filter.ids && !filter.authors && tagValuesOf(filter).length === 0;
const send = (socket: WebSocket, ...message: unknown[]) => socket.send(JSON.stringify(message));

/** A stand-in for strfry or nostr-rs-relay, with their limits. It checks no signature, and keeps its events across a stop. */
export class StockRelay {
  /** Connections, REQ and EVENT messages that came, and what was refused for breaking a limit. */
  readonly seen = { connections: 0, requests: 0, events: 0, refused: 0 };
  readonly #behaviour: Behaviour;
  readonly #subscriptions = new Map<WebSocket, Map<string, Filter[]>>();
  readonly #slowAnswers = new Set<() => void>();
  #isSlow = (_filter: Filter): unknown => false;
  #drips = true;
  #repository: MemoryRepository;
  #http: Listening | undefined;
  #port = 0;

  constructor(behaviour: Behaviour) {
    this.#behaviour = behaviour;
    this.#repository = new MemoryRepository(behaviour.limit);
  }

  get url() {
    return `ws://127.0.0.1:${this.#port}`;
  }

  /** Stores events, and pushes them to subscribers. */
  add(...events: NostrEvent[]) {
    for (const event of events) {
      if (Buffer.byteLength(JSON.stringify(event)) > this.#behaviour.eventBytes)
        throw new Error('invalid: event too large');
      if (this.#repository.upsert(event).isDuplicate) continue;
      if (event.kind === KIND.deletion) void this.#repository.deleteByDeletionRequest(event);
      for (const [socket, open] of this.#subscriptions)
        for (const [id, filters] of open) if (matchFilters(filters, event)) send(socket, 'EVENT', id, event);
    }
  }

  /** Loses all but these. */
  holdOnly(...events: NostrEvent[]) {
    this.#repository = new MemoryRepository(this.#behaviour.limit);
    this.add(...events);
  }

  /** Answers to such filters come an event at a time, or not at all, and do not end by themselves. */
  slowDown(isSlow: (filter: Filter) => unknown, { drips = true } = {}) {
    this.#isSlow = isSlow;
    this.#drips = drips;
  }

  get slowAnswers() {
    return this.#slowAnswers.size;
  }

  finishSlowAnswers() {
    for (const finish of this.#slowAnswers) finish();
  }

  speedUp() {
    this.#isSlow = () => false;
    this.finishSlowAnswers();
  }

  #answer(socket: WebSocket, id: string, filters: Filter[]) {
    const { tagValueBytes = Infinity, limitScrapers } = this.#behaviour;
    if (filters.flatMap(tagValuesOf).some((value) => Buffer.byteLength(value) > tagValueBytes)) {
      this.seen.refused++;
      return send(socket, 'CLOSED', id, 'ERROR: bad req: filter item too large');
    }
    if (limitScrapers && filters.some(isByKindAlone)) {
      this.seen.refused++;
      return send(socket, 'EOSE', id);
    }
    this.#subscriptions.get(socket)?.set(id, filters);
    const found = filters.flatMap((filter) => this.#repository.find(filter));
    const finish = () => {
      clearInterval(drip);
      this.#slowAnswers.delete(finish);
      for (const event of found) send(socket, 'EVENT', id, event);
      send(socket, 'EOSE', id);
    };
    const drip = setInterval(
      () => this.#drips && found[0] && send(socket, 'EVENT', id, found.shift()),
      DRIP_MS,
    );
    if (filters.some(this.#isSlow)) this.#slowAnswers.add(finish);
    else finish();
  }

  #accept(socket: WebSocket, event: NostrEvent) {
    this.seen.events++;
    try {
      this.add(event);
      send(socket, 'OK', event.id, true, '');
    } catch (error) {
      this.seen.refused++;
      send(socket, 'OK', event.id, false, (error as Error).message);
    }
  }

  #serve(socket: WebSocket) {
    const { messageBytes, subscriptionsPerMinute = Infinity } = this.#behaviour;
    const askedAt: number[] = [];
    this.seen.connections++;
    this.#subscriptions.set(socket, new Map());
    socket.on('error', () => socket.terminate());
    socket.on('close', () => this.#subscriptions.delete(socket));
    socket.on('message', (data: Buffer) => {
      if (data.length > messageBytes) {
        this.seen.refused++;
        return socket.terminate();
      }
      const [type, first, ...filters] = JSON.parse(data.toString());
      if (type === 'EVENT') this.#accept(socket, first);
      if (type === 'CLOSE') this.#subscriptions.get(socket)?.delete(first);
      if (type !== 'REQ') return;
      this.seen.requests++;
      const turn = (askedAt.at(-subscriptionsPerMinute) ?? -Infinity) + 60_000;
      askedAt.push(Math.max(Date.now(), turn));
      if (turn <= Date.now()) return this.#answer(socket, first, filters);
      this.seen.refused++;
      setTimeout(() => this.#answer(socket, first, filters), turn - Date.now()).unref();
    });
  }

  async start() {
    this.#http = await listen((_, response) => response.writeHead(426).end(), this.#port);
    this.#port = this.#http.port;
    new WebSocketServer({ server: this.#http.server }).on('connection', (socket) => this.#serve(socket));
    return this;
  }

  async stop() {
    for (const socket of this.#subscriptions.keys()) socket.terminate();
    this.speedUp();
    await this.#http?.stop();
  }
}

export async function startStockRelay(behaviour: Behaviour, events: NostrEvent[] = []) {
  const relay = atEnd(await new StockRelay(behaviour).start());
  relay.add(...events);
  return relay;
}
