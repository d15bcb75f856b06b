import { COMMON } from './accounts.ts';

/** A request that took this long was stalled. */
const STALL_MS = 3000;
const REMEMBERED_MS = 600_000;
const FREE_READINGS = 5;
const TURN_MS = 60_000;

/**
 * Rule 3. Some relays stall when they get too many requests, and do not say so. On one that keeps stalling,
 * a branch that brings one new key after another has them read together, so that requests are left for the others.
 */
export class Ration {
  #stalls: [earlier: number, last: number] = [-Infinity, -Infinity];
  /** For each account that has brought keys lately: how often, and when the last were or will be read. */
  readonly #accounts = new Map<string, { count: number; at: number }>();
  #sweptAt = 0;

  noteRequest(sentAt: number, now: number): void {
    if (now - sentAt >= STALL_MS && sentAt >= this.#stalls[1]) this.#stalls = [this.#stalls[1], now];
  }

  /** How long a new key of this account must wait before it is read. */
  delay(account: string, now: number): number {
    // Guests share this account, and have a limit of their own.
    if (account === COMMON) return 0;
    if (now - this.#sweptAt >= TURN_MS) {
      this.#sweptAt = now;
      for (const [name, { at }] of this.#accounts) if (at < now - TURN_MS) this.#accounts.delete(name);
    }
    const { count = 0, at = -Infinity } = this.#accounts.get(account) ?? {};
    const isRationed = count >= FREE_READINGS && now - this.#stalls[0] < REMEMBERED_MS;
    const next = at > now ? at : isRationed ? Math.max(now, at + TURN_MS) : now;
    this.#accounts.set(account, { count: count + Number(next !== at), at: next });
    return next - now;
  }
}
