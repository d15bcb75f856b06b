import {
  type Event,
  EventRepository,
  type Filter as RelayFilter,
  type IncomingMessage,
} from '@nostr-relay/common';
import { NostrRelay } from '@nostr-relay/core';
import { type Filter, matchFilter } from 'nostr-tools/filter';
import { WebSocketServer } from 'ws';
import { addressOf, formatAddress } from '../../shared/nostr/address.ts';
import { KIND, tagValues, winnerFirst } from '../../shared/nostr/event.ts';
import { tryJson } from '../../shared/values/json.ts';
import { listen, type Listening } from './loopback.ts';

const slotOf = (event: Event): string => (event.kind >= 10_000 ? formatAddress(addressOf(event)) : event.id);

/** The storage that @nostr-relay/core asks for, in memory. */
export class MemoryRepository extends EventRepository {
  readonly #byAuthor = new Map<string, Map<string, Event>>();
  readonly #identities = new Map<string, Event>();
  readonly #limit: number;
  onDeletion: (event: Event) => void = () => {};

  constructor(limit: number) {
    super();
    this.#limit = limit;
  }

  isSearchSupported(): boolean {
    return false;
  }

  upsert(event: Event): { isDuplicate: boolean } {
    const own = this.#byAuthor.get(event.pubkey) ?? new Map<string, Event>();
    const held = own.get(slotOf(event));
    if (held && winnerFirst({ event: held }, { event }) <= 0) return { isDuplicate: true };
    this.#byAuthor.set(event.pubkey, own.set(slotOf(event), event));
    if (event.kind === KIND.identity) this.#identities.set(slotOf(event), event);
    return { isDuplicate: false };
  }

  #candidates({ authors, kinds }: RelayFilter): Event[] {
    if (!authors && kinds?.every((kind) => kind === KIND.identity)) return [...this.#identities.values()];
    return (authors ?? [...this.#byAuthor.keys()]).flatMap((author) => [
      ...(this.#byAuthor.get(author)?.values() ?? []),
    ]);
  }

  find(filter: RelayFilter): Event[] {
    return this.#candidates(filter)
      .filter((event) => matchFilter(filter as Filter, event))
      .sort((a, b) => winnerFirst({ event: a }, { event: b }))
      .slice(0, Math.min(filter.limit ?? Infinity, this.#limit));
  }

  override async deleteByDeletionRequest(deletion: Event): Promise<void> {
    const targets = [...tagValues(deletion, 'a'), ...tagValues(deletion, 'e')];
    const own = this.#byAuthor.get(deletion.pubkey);
    for (const [slot, { id }] of own ?? [])
      if (targets.includes(slot) || targets.includes(id)) own?.delete(slot);
    this.upsert(deletion);
    this.onDeletion(deletion);
  }

  async destroy(): Promise<void> {
    this.#byAuthor.clear();
    this.#identities.clear();
  }
}

export interface RelayOptions {
  /** The most events in one answer. */
  readonly limit?: number;
}

/** A relay on loopback, by @nostr-relay/core. It keeps its port and its events across a stop. */
export class LocalRelay {
  readonly repository: MemoryRepository;
  /** REQ messages received. */
  requests = 0;
  #port = 0;
  #running: { http: Listening; sockets: WebSocketServer } | undefined;

  constructor({ limit = 500 }: RelayOptions = {}) {
    this.repository = new MemoryRepository(limit);
  }

  get url(): string {
    return `ws://127.0.0.1:${this.#port}`;
  }

  get connections(): number {
    return this.#running?.sockets.clients.size ?? 0;
  }

  async start(): Promise<this> {
    const relay = new NostrRelay(this.repository, {
      filterResultCacheTtl: 0,
      eventHandlingResultCacheTtl: 0,
    });
    this.repository.onDeletion = (event) => void relay.broadcast(event);
    const http = await listen((_, response) => response.writeHead(426).end(), this.#port);
    const sockets = new WebSocketServer({ server: http.server, maxPayload: 1024 * 1024 });
    sockets.on('connection', (socket) => {
      relay.handleConnection(socket);
      socket.on('close', () => relay.handleDisconnect(socket));
      socket.on('error', () => socket.terminate());
      socket.on('message', (data: Buffer) => {
        const message = tryJson(data.toString());
        if (!Array.isArray(message)) return;
        if (message[0] === 'REQ') this.requests++;
        relay.handleMessage(socket, message as IncomingMessage).catch(() => socket.terminate());
      });
    });
    this.#port = http.port;
    this.#running = { http, sockets };
    return this;
  }

  async stop(): Promise<void> {
    const running = this.#running;
    this.#running = undefined;
    for (const socket of running?.sockets.clients ?? []) socket.terminate();
    await running?.http.stop();
  }
}
