import { utf8 } from '../values/encoding.ts';
import { unlessAborted } from '../values/waiting.ts';

/** A request as it is sent. */
export interface Outgoing {
  readonly method: string;
  readonly url: URL;
  readonly headers: Headers;
  readonly body: Uint8Array<ArrayBuffer> | undefined;
  /** Everything else that the caller asked of `fetch`. */
  readonly options: RequestInit;
}

/** What a Request carries besides its method, headers and body. `cf` and `fetcher` are from Workers. */
const CARRIED = ['cache', 'credentials', 'keepalive', 'mode', 'referrer', 'referrerPolicy', 'cf', 'fetcher'];

/** The platform reads the arguments, so they mean what they mean to its `fetch`. Only `duplex` may be left out. */
export function toRequest(input: string | URL | Request, init: RequestInit | undefined): Request {
  if (!init?.body || 'duplex' in init || init instanceof Request) return new Request(input, init);
  const get = (given: RequestInit, name: string): unknown =>
    name === 'duplex' ? 'half' : Reflect.get(given, name);
  return new Request(input, new Proxy(init, { get }));
}

function optionsOf(asked: Request, init: RequestInit | undefined): RequestInit {
  const options: Record<string, unknown> = {};
  // A platform has options of its own, such as Node's `dispatcher`, which a Request does not show.
  if (!(init instanceof Request)) for (const name in init) options[name] = Reflect.get(init, name);
  for (const name of CARRIED) {
    const value: unknown = Reflect.get(asked, name);
    if (value !== undefined && value !== null) options[name] = value;
  }
  // It is for the last response only, and not for a challenge or a redirect.
  if (asked.integrity) options.integrity = '';
  return options;
}

/** Node's fetch also sends text and any view of bytes from a stream, though a Response reads neither. */
function asBytes(): TransformStream<unknown, unknown> {
  return new TransformStream({
    transform(chunk, stream) {
      if (typeof chunk === 'string') stream.enqueue(utf8(chunk));
      else if (!ArrayBuffer.isView(chunk)) stream.enqueue(chunk);
      else stream.enqueue(new Uint8Array(chunk.buffer, chunk.byteOffset, chunk.byteLength));
    },
  });
}

/** Read once, so that the hash is of the very bytes that are sent, a form's boundary included. */
async function bytesOf(asked: Request): Promise<Uint8Array<ArrayBuffer> | undefined> {
  const { body, signal } = asked;
  if (body === null) return undefined;
  // The pipe cancels the caller's stream on an abort. In Firefox a Request has no `body`.
  const source = body ? new Response(body.pipeThrough(asBytes(), { signal })) : asked;
  const reading = source.arrayBuffer().catch((cause: unknown) => {
    throw new TypeError('The request body could not be read', { cause });
  });
  const bytes = new Uint8Array(await unlessAborted(reading, signal));
  return body || bytes.length > 0 ? bytes : undefined;
}

export const toOutgoing = async (asked: Request, init: RequestInit | undefined): Promise<Outgoing> => ({
  // A signature covers the method in capitals.
  method: asked.method.toUpperCase(),
  url: new URL(asked.url),
  headers: new Headers(asked.headers),
  options: optionsOf(asked, init),
  body: await bytesOf(asked),
});
