import { KIND } from '../../shared/nostr/event.ts';
import {
  RelayConnection,
  type RelayEvent,
  RelayOverflow,
  unlessRefusal,
} from '../../shared/relays/connection.ts';
import { FILTER_SIZE } from '../../shared/relays/paging.ts';
import { relayName } from '../../shared/relays/url.ts';
import { messageOf } from '../../shared/values/result.ts';
import type { Fate, RelayState } from './api.ts';
import { Follower, type Line } from './follower.ts';
import type { Home } from './home.ts';
import type { Lane, Reach } from './reach.ts';
import { Signal } from './signal.ts';

export interface LinkHost {
  readonly home: Home;
  readonly reaches: readonly Reach[];
  ingest(event: RelayEvent): Fate | 'malformed';
  /** A relay that had caught up on this lane was known to be there at this time. */
  noteContact(lane: Lane, at: number): void;
  progress(): void;
}

const ANSWER_TIMEOUT_MS = 20_000;
/** A relay that is this silent, or this far behind, is no longer waited for. */
const SILENT_MS = 6000;
const BEHIND_MS = 30_000;
/** A relay that has failed is waited for this long on its return, or one that keeps failing could stall every answer. */
const RETURNING_MS = 1000;
const FIRST_RETRY_MS = 250;
const LAST_RETRY_MS = 5000;
const MIN_FILTER_SIZE = 4;
/** Each one costs a signature check. */
const MAX_FORGED = 1000;
const NOBODY = '0'.repeat(64);

/** Keeps one relay connected, from the first attempt on, and tells how far it can be relied on. */
export class Link implements Line {
  filterSize = FILTER_SIZE;
  readonly #url: string;
  readonly #host: LinkHost;
  readonly #retry = new Signal();
  #relay: RelayConnection | undefined;
  #followers = new Map<Lane, Follower>();
  /** Set by a failure, until the relay has caught up again. */
  #error: string | undefined;
  #triedAt = 0;
  #kicked = false;
  #dropped = 0;
  #forged = 0;
  #stopped = false;

  constructor(url: string, host: LinkHost) {
    this.#url = url;
    this.#host = host;
    void this.#run();
  }

  stop(): void {
    this.#stopped = true;
    this.#relay?.close();
    this.#retry.fire();
  }

  /** Tries again now, because a request cannot be answered without a relay. */
  kick(): void {
    if (this.#relay || Date.now() - this.#triedAt < FIRST_RETRY_MS) return;
    this.#kicked = true;
    this.#retry.fire();
  }

  get isTrying(): boolean {
    return this.#relay !== undefined || this.#kicked;
  }

  follower(lane: Lane): Follower | undefined {
    return this.#followers.get(lane);
  }

  /** The follower, if its relay is connected and was heard from lately. */
  live(lane: Lane): Follower | undefined {
    const patience = Math.max(2000, this.#host.home.policy.maxOutageSeconds * 1000);
    return this.#relay?.isOpen && Date.now() - this.#relay.answeredAt <= patience
      ? this.follower(lane)
      : undefined;
  }

  /** The follower, if it has work left and answers should wait for it. */
  awaited(lane: Lane): Follower | undefined {
    const follower = this.follower(lane);
    if (!this.#relay || follower?.behindSince === undefined) return undefined;
    if (this.#error && !follower.caughtUp) {
      return this.#relay.isOpen && Date.now() - this.#triedAt < RETURNING_MS ? follower : undefined;
    }
    const silence = Date.now() - Math.max(this.#relay.answeredAt, follower.behindSince);
    return silence < SILENT_MS && Date.now() - follower.behindSince < BEHIND_MS ? follower : undefined;
  }

  get #isCaughtUp(): boolean {
    return [...this.#followers.values()].every(({ caughtUp }) => caughtUp);
  }

  get state(): RelayState {
    return {
      url: relayName(this.#url),
      state: !this.#relay?.isOpen ? 'down' : this.#isCaughtUp ? 'live' : 'syncing',
      error: this.#error,
      notice: this.#relay?.notice,
      dropped: this.#dropped,
      cutShort: [...this.#followers.values()].some(({ anyCutShort }) => anyCutShort),
    };
  }

  readonly sink = (event: RelayEvent): boolean => {
    const fate = this.#host.ingest(event);
    if (fate === 'invalid' || fate === 'malformed') this.#dropped++;
    if (fate === 'invalid' && ++this.#forged > MAX_FORGED) throw new Error('it sent too many forged events');
    return fate === 'kept' || fate === 'known' || fate === 'superseded';
  };

  shrink(): boolean {
    if (this.filterSize <= MIN_FILTER_SIZE) return false;
    this.filterSize /= 2;
    return true;
  }

  progress(): void {
    if (this.#relay?.isOpen) {
      if (this.#isCaughtUp) this.#error = undefined;
      this.#noteContact(this.#relay.answeredAt);
    }
    this.#host.progress();
  }

  #noteContact(at: number): void {
    for (const [lane, { caughtUp }] of this.#followers) if (caughtUp) this.#host.noteContact(lane, at);
  }

  async #run(): Promise<void> {
    for (let pause = FIRST_RETRY_MS; !this.#stopped; pause = Math.min(pause * 2, LAST_RETRY_MS)) {
      const failure = await this.#session().catch((error: unknown) => error);
      if (failure instanceof RelayOverflow && this.shrink()) continue;
      if (!this.#error && Date.now() - this.#triedAt > LAST_RETRY_MS) pause = FIRST_RETRY_MS;
      this.#error = messageOf(failure);
      this.#host.progress();
      if (!this.#stopped) await this.#retry.next(pause);
    }
  }

  /** One connection, from its opening to the reason why it ended. */
  async #session(): Promise<Error> {
    this.#triedAt = Date.now();
    this.#kicked = false;
    this.#forged = 0;
    const relay = (this.#relay = new RelayConnection(this.#url, ANSWER_TIMEOUT_MS));
    const { home, reaches } = this.#host;
    const followers = reaches.map((reach) => [reach.lane, new Follower(home, reach, relay, this)] as const);
    this.#followers = new Map(followers);
    const close = (error: unknown): void => relay.close(error instanceof Error ? error : undefined);
    for (const [, follower] of followers) follower.run().catch(close);

    // A dead connection looks like a quiet one, until it is asked something.
    let asking = false;
    const ask = async (): Promise<void> => {
      if (asking) return;
      asking = true;
      await relay
        .query({ kinds: [KIND.identity], authors: [NOBODY], limit: 1 }, () => {})
        .catch(unlessRefusal);
      asking = false;
      this.progress();
    };
    const seconds = Math.max(0.5, Math.min(30, home.policy.maxOutageSeconds / 3));
    const heartbeat = setInterval(() => void ask().catch(close), seconds * 1000);

    const reason = await relay.closed;
    clearInterval(heartbeat);
    if (!asking && followers.every(([, { behindSince }]) => behindSince === undefined))
      this.#noteContact(Date.now());
    for (const [, follower] of followers) follower.stop();
    this.#followers = new Map();
    this.#relay = undefined;
    return reason;
  }
}
