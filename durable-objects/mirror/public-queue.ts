import { type Host, pause } from './host.ts';

const MAX_WAITING = 256;

/** Lets anonymous callers' work in one piece at a time, so that a decision or a revocation waits for one at most. */
export class PublicQueue {
  readonly #host: Host;
  #last: Promise<void> = Promise.resolve();
  #waiting = 0;

  constructor(host: Host) {
    this.#host = host;
  }

  /** Gives false if the queue is too long. */
  async turn(): Promise<boolean> {
    if (this.#waiting >= MAX_WAITING) return false;
    this.#waiting++;
    await (this.#last = this.#last.then(() => pause(this.#host)));
    this.#waiting--;
    return true;
  }
}
