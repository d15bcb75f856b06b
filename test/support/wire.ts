import { type IncomingMessage, request as httpRequest } from 'node:http';
import { signRequest } from '../../shared/index.ts';
import { atEnd } from './cleanup.ts';
import type { Actor } from './story.ts';

export interface Sent {
  method?: string;
  path: string;
  headers?: Record<string, string | string[]>;
  body?: Uint8Array | string;
  /** Sends the body with no Content-Length. */
  chunked?: boolean;
}

/** One HTTP exchange as it is on the wire: nothing is added, decoded or followed, and it can be watched half-way. */
export function exchange(base: string, { method = 'GET', path, headers = {}, body, chunked }: Sent) {
  const framing = chunked
    ? { 'Transfer-Encoding': 'chunked' }
    : body !== undefined && { 'Content-Length': Buffer.byteLength(body) };
  const request = httpRequest(base, { method, path, headers: { ...headers, ...framing }, agent: false });
  const chunks: Buffer[] = [];
  const head = Promise.withResolvers<IncomingMessage | undefined>();
  const end = Promise.withResolvers<'complete' | 'broken'>();
  request.on('error', () => (head.resolve(undefined), end.resolve('broken')));
  request.on('response', (response) => {
    head.resolve(response);
    response.on('data', (chunk) => chunks.push(chunk)).on('error', () => {});
    response.on('close', () => end.resolve(response.complete ? 'complete' : 'broken'));
  });
  request.end(body === undefined ? undefined : Buffer.from(body));
  const bytes = () => Buffer.concat(chunks);
  return atEnd({
    head: head.promise,
    end: end.promise,
    text: () => bytes().toString(),
    stop: () => void request.destroy(),
    async whole() {
      const [response, ending] = [await head.promise, await end.promise];
      const { statusCode: status, statusMessage: reason, headers: answered = {} } = response ?? {};
      return { status, reason, headers: answered, body: bytes(), ending };
    },
  });
}

export function signedBy(actor: Pick<Actor, 'secretKey'>, origin: string, sent: Sent): Sent {
  const { method = 'GET', path, body } = sent;
  const signature = signRequest({ method, url: origin + path, body }, actor.secretKey);
  return { ...sent, headers: { ...signature, ...sent.headers } };
}

/** A signed exchange with a gateway whose address is the service's origin. */
export const exchangeAs = (actor: Pick<Actor, 'secretKey'>, { url }: { url: string }, sent: Sent) =>
  exchange(url, signedBy(actor, url, sent));
