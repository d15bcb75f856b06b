import { agentFetch } from '../../shared/index.ts';

// One call to a fetch, described in JSON, so that the same case runs on Node and in workerd.

export const KEYS = { signing: '01'.repeat(32), paying: '02'.repeat(32) };
export const PREIMAGE = '03'.repeat(32);
export type Variant = 'platform' | keyof typeof KEYS;

export function fetchOf(variant: Variant): typeof fetch {
  if (variant === 'platform') return (input, init) => fetch(input, init);
  const paid = async () => ({ status: 'succeeded', preimage: PREIMAGE, feeMsat: 0 }) as const;
  const paying = { wallet: { pay: paid, track: paid }, budget: { perCallSats: 1, totalSats: 1 } };
  return agentFetch({ secretKey: KEYS[variant], network: 'regtest', ...(variant === 'paying' && paying) });
}

const BYTES = Uint8Array.of(0, 255, 13, 10, 200);

export const BODIES = {
  text: () => 'blåbær',
  empty: () => '',
  null: () => null,
  view: () => new DataView(BYTES.buffer, 1, 3),
  buffer: () => BYTES.slice().buffer,
  blob: () => new Blob([BYTES], { type: 'image/png' }),
  params: () => new URLSearchParams({ a: 'b c' }),
  form() {
    const form = new FormData();
    form.set('file', new Blob([BYTES]), 'a.bin');
    return form;
  },
  stream: () => new Blob([BYTES, 'more']).stream(),
};

export const HEADERS = {
  object: () => ({ 'X-One': 'é', Accept: 'text/csv', 'Content-Type': 'text/csv' }),
  pairs: () => [
    ['x-two', 'a'],
    ['X-Two', 'b'],
    ['range', 'bytes=0-3'],
  ],
  headers: () => new Headers({ 'Content-Language': 'no', 'If-None-Match': '"1"' }),
  invalid: () => ({ 'no spaces': 'x' }),
};

/** The ways to give `fetch` its arguments. */
export const FORMS = {
  options: (url, init) => [url, init],
  url: (url, init) => [new URL(url), Object.freeze(init)],
  request: (url, init) => [new Request(url, init)],
  requestAndNothing: (url, init) => [new Request(url, init), {}],
  requestAsOptions: (url, init) => [url, new Request(new URL('/ignored', url), init)],
  overridden: (url, init) => [new Request(url, { method: 'POST', body: 'first', headers: { a: 'b' } }), init],
  inherited: (url, init) => [url, Object.create(init)],
  getters(url, init) {
    const getters = Object.keys(init).map((name) => [name, { get: () => init[name] }]);
    return [url, Object.defineProperties({}, Object.fromEntries(getters))];
  },
};

export const READS = {
  text: (response) => response.text(),
  bytes: async (response) => [...new Uint8Array(await response.arrayBuffer())],
  blob: async (response) => (await response.blob()).type,
  json: (response) => response.json(),
  stream: async (response) =>
    (await response.body?.getReader({ mode: 'byob' }).read(new Uint8Array(1)))?.done,
  async clone(response) {
    const copy = response.clone();
    return [copy.url, copy.redirected, copy.type, await copy.text(), await response.text()];
  },
  setHeader: async (response) => response.headers.set('a', 'b'),
};

export interface Case {
  url: string;
  form: keyof typeof FORMS;
  body?: keyof typeof BODIES;
  headers?: keyof typeof HEADERS;
  options: object;
  read: keyof typeof READS;
  abort?: 'before' | 'sending' | 'waiting' | 'reading';
  reason?: string;
}

const nameOf = (error) => ({ threw: error?.name ?? error });

export async function runCase(
  variant: Variant,
  { url, form, body, headers, options, read, abort, reason }: Case,
) {
  const controller = new AbortController();
  const stop = () => controller.abort(reason && new RangeError(reason));
  const stalling = () => new ReadableStream({ pull: () => new Promise(() => setTimeout(stop, 20)) });
  let response: Response;
  try {
    const init = {
      ...options,
      ...(body && { body: BODIES[body](), duplex: 'half' }),
      ...(headers && { headers: HEADERS[headers]() }),
      ...(abort && { signal: controller.signal }),
      ...(abort === 'sending' && { method: 'POST', body: stalling(), duplex: 'half' }),
    };
    if (abort === 'before') stop();
    if (abort === 'waiting') setTimeout(stop, 50);
    response = await fetchOf(variant)(...(FORMS[form](url, init) as [string]));
  } catch (error) {
    return nameOf(error);
  }
  const { status, statusText, ok, redirected, type, bodyUsed } = response;
  const seen = { status, statusText, ok, redirected, type, bodyUsed, url: response.url };
  const answered = [[...response.headers], response.headers.getSetCookie(), response.body === null];
  const reading = READS[read](response).catch(nameOf);
  if (abort === 'reading') stop();
  return { ...seen, answered, isResponse: response instanceof Response, read: await reading };
}
