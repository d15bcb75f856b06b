import { setImmediate } from 'node:timers/promises';

export const START = Date.UTC(2030, 0, 1);

interface Timer {
  at: number;
  run: () => void;
}

/** Time that passes only when it is told to. Timers run in order, each with all the promises that it settles. */
export class VirtualClock {
  now = START;
  /** Runs after each timer. */
  afterTask = () => {};
  readonly #timers = new Set<Timer>();

  get seconds(): number {
    return Math.floor(this.now / 1000);
  }

  after(ms: number, run: () => void): () => void {
    const timer = { at: this.now + Math.max(0, ms), run };
    this.#timers.add(timer);
    return () => void this.#timers.delete(timer);
  }

  /** Lets `ms` pass, or less if `isDone` says so. */
  async pass(ms: number, isDone = () => false): Promise<void> {
    const end = this.now + ms;
    for (let tasks = 0; ; tasks++) {
      await setImmediate();
      this.afterTask();
      if (isDone()) return;
      if (tasks > 200_000) throw new Error('The Mirror never comes to rest');
      let next: Timer | undefined;
      for (const timer of this.#timers) if (timer.at <= end && (!next || timer.at < next.at)) next = timer;
      if (!next) break;
      this.#timers.delete(next);
      this.now = next.at;
      next.run();
    }
    this.now = end;
  }
}
