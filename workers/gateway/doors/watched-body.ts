import { utf8 } from '../../../shared/values/encoding.ts';
import type { Watch } from './watch.ts';

/** A connection that died in silence is noticed only by writing to it. */
const HEARTBEAT_MS = 2000;
const BYTE_ORDER_MARK = [0xef, 0xbb, 0xbf];

export const isEventStream = (headers: Headers): boolean =>
  /^text\/event-stream\s*(;|$)/i.test(headers.get('content-type') ?? '');

/** Adds comments to an event stream, only where they change no event. */
class Comments {
  readonly #writer: WritableStreamDefaultWriter<Uint8Array>;
  /** The last few bytes from the upstream. */
  #tail = '';
  #hasWritten = false;

  constructor(writer: WritableStreamDefaultWriter<Uint8Array>) {
    this.#writer = writer;
  }

  get isBetweenEvents(): boolean {
    return /^$|[\r\n]\r\n$|\n\n$/.test(this.#tail);
  }

  write(comment: string): Promise<void> {
    this.#hasWritten = true;
    return this.#writer.write(utf8(`: ${comment}\n${this.isBetweenEvents ? '\n' : ''}`));
  }

  /** Writes heartbeats until the upstream's next chunk is there. */
  async during<T>(reading: Promise<T>): Promise<T> {
    const beat = (): void => {
      if (this.isBetweenEvents || this.#tail.endsWith('\n')) this.write('keep-alive').catch(() => {});
    };
    const timer = setInterval(beat, HEARTBEAT_MS);
    try {
      return await reading;
    } finally {
      clearInterval(timer);
    }
  }

  /** Notes a chunk, and gives what to send of it. A reader skips a byte order mark only at the very start. */
  passing(chunk: Uint8Array): Uint8Array {
    const hasLateMark =
      this.#hasWritten && !this.#tail && BYTE_ORDER_MARK.every((byte, at) => chunk[at] === byte);
    this.#tail = (this.#tail + String.fromCharCode(...chunk.subarray(-3))).slice(-3);
    return hasLateMark ? chunk.subarray(BYTE_ORDER_MARK.length) : chunk;
  }
}

async function copy(
  reader: ReadableStreamDefaultReader<Uint8Array>,
  writer: WritableStreamDefaultWriter<Uint8Array>,
  watch: Watch,
  comments: Comments | undefined,
): Promise<void> {
  try {
    for (;;) {
      const next = await (comments ? comments.during(reader.read()) : reader.read());
      if (next.done) break;
      await watch.cleared();
      await writer.write(comments ? comments.passing(next.value) : next.value);
    }
    watch.stop();
  } catch (error) {
    watch.end();
    // Anything else is broken off, so that a part cannot pass for the whole.
    if (!watch.denial || !comments?.isBetweenEvents)
      return writer.abort(watch.denial ? new Error(`An open answer was ended: ${watch.denial.code}`) : error);
    await comments.write(`ended: ${watch.denial.code}`);
  }
  await writer.close();
}

/** The upstream's body as it arrives, for as long as the watch allows. */
export function watchedBody(
  body: ReadableStream<Uint8Array>,
  headers: Headers,
  watch: Watch,
): ReadableStream {
  const length = headers.get('content-length');
  // The runtime sends a Content-Length only for this kind of stream.
  const { readable, writable } =
    length && /^\d{1,15}$/.test(length)
      ? new FixedLengthStream(Number(length))
      : new IdentityTransformStream();
  const writer = writable.getWriter();
  const takesComments = isEventStream(headers) && !length && !headers.has('content-encoding');
  copy(body.getReader(), writer, watch, takesComments ? new Comments(writer) : undefined).catch(() => {});
  return readable;
}
