import type { SignatureCheck } from '../../shared/nostr/schnorr.ts';
import type { Policy } from '../../shared/policy/policy.ts';
import type { Platform } from '../../shared/relays/platform.ts';
import type { Remote } from '../bindings.ts';
import type { MirrorApi } from './api.ts';

/** All that a Mirror uses of the world. The Durable Object gives the real one, and the simulator its own. */
export interface Host extends Platform {
  readonly policy: Policy;
  readonly storage: Pick<DurableObjectStorage, 'sql' | 'transactionSync'>;
  readonly random: () => number;
  readonly verify: SignatureCheck;
  readonly setAlarm: (atMs: number) => void;
  /** Throws away all that is in memory, which may be ahead of storage after a failed write. */
  readonly reset: () => void;
  readonly mirror: (name: string) => Remote<MirrorApi>;
  /** The next admitted keys, after the first `skip`. */
  readonly admissions: (skip: number) => Promise<string[]>;
}

/** Wakes whoever is waiting for a change. */
export class Signal {
  readonly #host: Host;
  readonly #waiters = new Set<() => void>();

  constructor(host: Host) {
    this.#host = host;
  }

  readonly fire = (): void => {
    for (const wake of this.#waiters) wake();
  };

  /** Resolves at the next change, or after the timeout. */
  next(timeoutMs: number): Promise<void> {
    return new Promise((resolve) => {
      const cancel = this.#host.after(timeoutMs, () => wake());
      const wake = (): void => {
        cancel();
        this.#waiters.delete(wake);
        resolve();
      };
      this.#waiters.add(wake);
    });
  }
}

/** Lets other requests and relay messages in. */
export const pause = (host: Host): Promise<void> => new Promise((resolve) => host.after(0, resolve));
