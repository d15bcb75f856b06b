import { type Denial, deny } from '../../../shared/values/codes.ts';
import { messageOf } from '../../../shared/values/result.ts';
import { log } from '../log.ts';

// Together they stay under the one second that an open answer may outlast `cacheSeconds`.
const RECHECK_MS = 500;
const OVERDUE_MS = 400;

const FAILED = deny('state_stale', "The gateway could not check the caller's authority; try again shortly.");

export type Check = () => Promise<Denial | undefined> | Denial | undefined;

/** Ends one call to the upstream when the agent hangs up, or is no longer allowed. */
export class Watch {
  /** Why the gateway ended the call, if it did. */
  denial: Denial | undefined;
  readonly #ending = new AbortController();
  readonly #checks: Check[];
  #timer: ReturnType<typeof setTimeout> | null;
  #running: { since: number; done: Promise<void> } | undefined;
  #isOver = false;

  constructor(hangUp: AbortSignal, check: Check) {
    this.#checks = [check];
    this.#timer = this.#later();
    if (hangUp.aborted) this.end();
    hangUp.addEventListener('abort', () => this.end(), { once: true });
  }

  get signal(): AbortSignal {
    return this.#ending.signal;
  }

  add(check: Check): void {
    this.#checks.push(check);
  }

  #later(): ReturnType<typeof setTimeout> {
    return setTimeout(() => (this.#running = { since: Date.now(), done: this.#check() }), RECHECK_MS);
  }

  async #check(): Promise<void> {
    let denial: Denial | undefined;
    try {
      for (const check of this.#checks) denial ??= await check();
    } catch (error) {
      log({ type: 'error', error: messageOf(error) });
      denial = FAILED;
    }
    this.#running = undefined;
    if (this.#isOver) return;
    if (denial) this.end(denial);
    else this.#timer = this.#later();
  }

  /** Await it before anything goes to the agent. While a check is overdue nothing passes, and after the end it throws. */
  async cleared(): Promise<void> {
    if (this.#running && Date.now() - this.#running.since > OVERDUE_MS) await this.#running.done;
    this.signal.throwIfAborted();
  }

  /** Closes the connection to the upstream. */
  end(denial?: Denial): void {
    if (this.#isOver) return;
    this.stop();
    this.denial = denial;
    this.#ending.abort();
  }

  /** The answer is complete. */
  stop(): void {
    this.#isOver = true;
    clearTimeout(this.#timer);
  }
}
