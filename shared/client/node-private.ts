import { isForSharedCaches, privateCacheControl } from '../http/private.ts';

type Value = string | number | readonly string[];

// The parts of Node's response that are used, so that the library needs none of its types.
export interface NodeResponse {
  getHeader(name: string): Value | undefined;
  getHeaderNames(): string[];
  setHeader(name: string, value: Value): unknown;
  removeHeader(name: string): unknown;
  writeHead(status: number, reason?: string): unknown;
}

/** `writeHead` takes an object, a list of pairs, or names and values in turn. */
function pairsOf(headers: unknown): [string, Value][] {
  if (!Array.isArray(headers)) return Object.entries(headers ?? {});
  if (Array.isArray(headers[0])) return headers;
  return headers.flatMap((name, at): [string, Value][] => (at % 2 ? [] : [[name, headers[at + 1]]]));
}

function setHeaders(response: NodeResponse, headers: unknown): void {
  const seen = new Set<string>();
  for (const [name, value] of pairsOf(headers)) {
    const isRepeat = seen.has(name.toLowerCase());
    seen.add(name.toLowerCase());
    response.setHeader(name, isRepeat ? [response.getHeader(name), value].flat().map(String) : value);
  }
}

/** Middleware that stands before the guard may still set headers after this, so `setHeader` keeps to the rule too. */
function seal(response: NodeResponse): void {
  const setHeader = response.setHeader.bind(response);
  response.setHeader = (name, value) => {
    if (isForSharedCaches(name.toLowerCase())) return response;
    return setHeader(
      name,
      name.toLowerCase() === 'cache-control' ? privateCacheControl(String(value)) : value,
    );
  };
  for (const name of response.getHeaderNames().filter(isForSharedCaches)) response.removeHeader(name);
  response.setHeader('Cache-Control', response.getHeader('cache-control') ?? '');
}

/** Waits until the headers are sent, since handlers such as `express.static` yield to a Cache-Control that is set. */
export function keepPrivate(response: NodeResponse): void {
  const writeHead = response.writeHead.bind(response);
  response.writeHead = (status: number, reason?: unknown, headers?: unknown) => {
    const hasReason = typeof reason === 'string';
    setHeaders(response, hasReason ? headers : (headers ?? reason));
    seal(response);
    return hasReason ? writeHead(status, reason) : writeHead(status);
  };
}
