import { LRUCache } from 'lru-cache';
import { unlessAborted } from '../values/waiting.ts';

/** Requests that may well need the same credential. */
interface Group {
  running: number;
  /** How many may run at once. */
  width: number;
}

/** Leave to send a request that may be answered with a challenge. */
export interface Probe {
  readonly names: readonly string[];
  /** It met no challenge, so one more of its kind may run, until none does. */
  widen(most?: number): void;
  /** It met a challenge, or waits for a purchase. Its kind waits until it ends. */
  narrow(): void;
  end(): void;
}

/** A challenge comes quickly. An answer that takes longer is the service at work, and holds up nobody. */
export const PROBE_PATIENCE_MS = 2000;

/**
 * Each challenge costs the service an invoice, and it limits them. So where an agent cannot tell what requests will cost,
 * one goes ahead and the others wait for its answer. Each answer that is no challenge lets one more run at a time.
 */
export class Probes {
  readonly #groups = new LRUCache<string, Group>({ max: 1024, memoMethod: () => ({ running: 0, width: 1 }) });
  readonly #waiting = new Set<{ readonly groups: readonly Group[]; start(): void }>();
  /** With the time at which each started, the oldest first. */
  readonly #timed = new Map<Probe, number>();

  async start(names: readonly string[], signal: AbortSignal): Promise<Probe> {
    const groups = names.map((name) => this.#groups.memo(name));
    let probe: Probe | undefined;
    let resolve: (started: Probe) => void = () => {};
    const started = new Promise<Probe>((done) => (resolve = done));
    const waiter = { groups, start: (): void => resolve((probe = this.#probe(names, groups))) };
    this.#endSlowOnes();
    if (hasRoom(groups)) waiter.start();
    else this.#waiting.add(waiter);
    // The waiter keeps the timer, because on Workers a timer dies with the request that set it.
    const timer = probe ? undefined : setInterval(() => this.#endSlowOnes(), PROBE_PATIENCE_MS / 8);
    try {
      return await unlessAborted(started, signal);
    } catch (error) {
      this.#waiting.delete(waiter);
      probe?.end();
      throw error;
    } finally {
      clearInterval(timer);
    }
  }

  #probe(names: readonly string[], groups: readonly Group[]): Probe {
    let isRunning = true;
    const probe: Probe = {
      names,
      widen: (most = Infinity) => {
        for (const group of groups) group.width = Math.min(group.width + 1, most);
      },
      narrow: () => {
        this.#timed.delete(probe);
        for (const group of groups) group.width = 1;
      },
      end: () => {
        if (!isRunning) return;
        isRunning = false;
        this.#timed.delete(probe);
        for (const group of groups) group.running--;
        for (const waiter of this.#waiting) {
          if (hasRoom(waiter.groups) && this.#waiting.delete(waiter)) waiter.start();
        }
        // That earlier requests were free says nothing of the next ones.
        for (const group of groups) if (group.running === 0) group.width = 1;
      },
    };
    for (const group of groups) group.running++;
    this.#timed.set(probe, Date.now());
    return probe;
  }

  #endSlowOnes(): void {
    for (const [probe, since] of this.#timed) {
      if (Math.abs(Date.now() - since) < PROBE_PATIENCE_MS) return;
      probe.widen();
      probe.end();
    }
  }
}

const hasRoom = (groups: readonly Group[]): boolean => groups.every(({ running, width }) => running < width);
