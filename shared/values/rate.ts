import { LRUCache } from 'lru-cache';

export const RATE_WINDOW_SECONDS = 60;

/** Counts per minute in one process's memory. It is approximate, so it never counts money. */
export class RateLimiter {
  // Unlike `max`, a size does not allocate all its room at once.
  readonly #windows = new LRUCache<string, { used: number; endsAt: number }>({
    maxSize: 10_000,
    sizeCalculation: () => 1,
  });
  readonly #perMinute: number;

  constructor(perMinute: number) {
    this.#perMinute = perMinute;
  }

  take(name: string, now: number): boolean {
    let window = this.#windows.get(name);
    if (!window || now >= window.endsAt) {
      window = { used: 0, endsAt: now + RATE_WINDOW_SECONDS };
      this.#windows.set(name, window);
    }
    return ++window.used <= this.#perMinute;
  }
}
