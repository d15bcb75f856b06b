import { concatBytes } from '@noble/hashes/utils.js';
import { keptBytes } from './kept-body.ts';

// The parts of Node's request that are used, so that the library needs none of its types.
export interface NodeRequest {
  readonly headers: Readonly<Record<string, string | string[] | undefined>>;
  readonly complete: boolean;
  readonly destroyed?: boolean;
  readonly readableDidRead: boolean;
  readonly readableEnded?: boolean;
  readonly readableEncoding?: string | null;
  /** Where parsers leave the bytes. */
  readonly rawBody?: unknown;
  readonly body?: unknown;
  /** Nothing public tells, without a read, that the last byte has come. */
  readonly _readableState?: { readonly ended: boolean; readonly length: number };
  read(size?: number): Uint8Array | null;
  unshift(chunk: Uint8Array): void;
  on(event: string, listener: () => void): unknown;
  off(event: string, listener: () => void): unknown;
  rawListeners?(event: string): unknown[];
}

/** Reads the body and puts it back, so that body parsers after the guard still find it. */
function peek(request: NodeRequest, maxBytes: number): Promise<Uint8Array | undefined> {
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(new Error('The request ended before its body did'));
    if (request.destroyed) return abort();
    // A read past the last byte ends the stream. An empty body has nothing to put back, and its handler would wait for ever.
    const { _readableState: state } = request;
    const isDrained = (): boolean => state?.ended === true && state.length === 0;
    const next = (): Uint8Array | null => (isDrained() ? null : request.read());
    if (isDrained()) return resolve(new Uint8Array());
    let body: Uint8Array[] = [];
    let size = 0;
    const stop = (): void => {
      for (const event of ['readable', 'end']) request.off(event, drain);
      request.off('close', abort);
    };
    function drain(): void {
      for (let chunk = next(); chunk; chunk = next()) size += body[body.push(chunk) - 1]!.length;
      if (size <= maxBytes && !(state?.ended ?? request.complete)) return;
      stop();
      if (size > maxBytes) return resolve(undefined);
      while (body.length > 1) body = [concatBytes(...body.slice(0, 1000)), ...body.slice(1000)];
      if (body[0]) request.unshift(body[0]);
      resolve(body[0] ?? new Uint8Array());
    }
    // Otherwise the listener starts a read of its own, a moment later.
    if (state) request.read(0);
    for (const event of ['readable', 'end']) request.on(event, drain);
    request.on('close', abort);
  });
}

/** The body as it was sent: from the stream, or else from what a parser kept. May give undefined past the limit. */
export async function bodyAsSent(request: NodeRequest, maxBytes: number): Promise<Uint8Array | undefined> {
  const { headers, rawBody, body, complete, readableDidRead, readableEnded, readableEncoding } = request;
  const length = headers['content-length']?.toString();
  if ((length ?? '0') === '0' && !headers['transfer-encoding']) return new Uint8Array();
  if (!readableDidRead && readableEnded) return new Uint8Array();
  if (!readableDidRead && !readableEncoding) return peek(request, maxBytes);

  const framing = { length, encoding: headers['content-encoding']?.toString() };
  // A string in `body` is a parser's result, as from a JSON string, and not a copy of the bytes.
  const kept =
    keptBytes(rawBody, framing) ?? (typeof body === 'string' ? undefined : keptBytes(body, framing));
  if (kept && complete) return kept;
  throw new Error(
    'Put expressGuard before any body parser, or have the parser keep the bytes as sent, still compressed, in req.rawBody',
  );
}

/** Middleware that listens to the body would get it twice, and drain it before a later parser. Gives the undoing. */
export function holdListeners(request: NodeRequest): () => void {
  const listeners = request.readableDidRead ? [] : ((request.rawListeners?.('data') ?? []) as (() => void)[]);
  for (const listener of listeners) request.off('data', listener);
  return () => listeners.forEach((listener) => request.on('data', listener));
}
