import { WebSocket } from 'isows';

/** The part of a WebSocket that a relay connection uses. */
export interface Socket {
  readonly readyState: number;
  send(text: string): void;
  close(): void;
  terminate?(): void;
  addEventListener(type: 'open' | 'error', listener: () => void): void;
  addEventListener(type: 'message', listener: (event: { data: unknown }) => void): void;
  addEventListener(type: 'close', listener: (event: { code: number }) => void): void;
}

/** The clock and the sockets. They are passed in, so that a simulator can own them. */
export interface Platform {
  /** In milliseconds. */
  readonly now: () => number;
  /** Gives the way to cancel. */
  readonly after: (ms: number, run: () => void) => () => void;
  readonly connect: (url: string) => Socket;
}

export const SYSTEM: Platform = {
  now: () => Date.now(),
  after(ms, run) {
    const timer = setTimeout(run, ms);
    return () => clearTimeout(timer);
  },
  connect: (url) => new WebSocket(url),
};
