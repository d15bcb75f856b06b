import { createHash } from 'node:crypto';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { convertV4MiniflareOptions, Miniflare } from 'miniflare';
import { describe, expect, test, vi } from 'vitest';
import { COMPATIBILITY_DATE } from '../../cli/local/package.ts';
import { bundle } from '../../cli/local/workers.ts';
import { freePort, listen, type Listener } from '../../cli/sandbox/loopback.ts';
import { standInInvoice } from '../../cli/sandbox/stand-in-invoice.ts';
import { agentFetch, macaroonToBase64, mintMacaroon, publicKeyOf, unixNow } from '../../shared/index.ts';
import { challengeHeader } from '../../shared/l402/headers.ts';
import { boundIdentifier } from '../../shared/l402/identifier.ts';
import { hashOfHex } from '../../shared/values/encoding.ts';
import { atEnd } from '../support/cleanup.ts';
import {
  BODIES,
  type Case,
  fetchOf,
  FORMS,
  HEADERS,
  KEYS,
  PREIMAGE,
  READS,
  runCase,
  type Variant,
} from '../support/fetch-cases.ts';
import { ROOT } from '../support/processes.ts';

// Each case goes through the platform's fetch, an agentFetch that signs, and one that must first pay.

const payerKey = Buffer.from(KEYS.paying, 'hex');
const [payer, paymentHash] = [publicKeyOf(payerKey), hashOfHex(PREIMAGE)];
const terms = { sats: 1, paymentHash, memo: '', createdAt: unixNow(), expirySeconds: 3600 };
const challenge = challengeHeader({
  macaroon: macaroonToBase64(mintMacaroon(payerKey, boundIdentifier(paymentHash, payer), ['route = * /*'])),
  invoice: standInInvoice({ ...terms, network: 'regtest' }, payerKey),
});

const TEXT = '{"sky":"blå"}';
const digest = (name: string, text = TEXT) => `${name}-${createHash(name).update(text).digest('base64')}`;
const ANSWERS = {
  plain: (response) => response.writeHead(200, 'Fine', { 'Set-Cookie': ['a=1', 'b=2'] }).end(TEXT),
  gzip: (response) => response.writeHead(200, { 'Content-Encoding': 'gzip' }).end(gzipSync(TEXT)),
  none: (response) => response.writeHead(204).end(),
  unchanged: (response) => response.writeHead(304).end(),
  refused: (response) => response.writeHead(401, { 'Content-Type': 'application/json' }).end(TEXT),
  long: (response) => response.writeHead(401).end('x'.repeat(20_000)),
  busy: (response) => response.writeHead(429).end(TEXT),
  unpayable: (response) => response.writeHead(402, { 'WWW-Authenticate': 'Other a="b"' }).end(TEXT),
  nowhere: (response) => response.writeHead(302).end(TEXT),
  reset: (response) => response.destroy(),
};
const ODD_ANSWERS = {
  silent: () => {},
  endless: (response) => response.write('start'),
  loop: (response) => response.writeHead(302, { Location: '/loop' }).end(),
  broken: (response) => response.writeHead(302, { Location: 'http://[' }).end(),
  ftp: (response) => response.writeHead(302, { Location: home.url.replace('http', 'ftp') }).end(),
  utf8: (response) => response.writeHead(302, { Location: Buffer.from('/plain?ø').toString('latin1') }).end(),
  shy: (response) => response.writeHead(302, { Location: '/plain', 'Referrer-Policy': 'x, origin' }).end(),
};

let arrived: { method: string; headers: object; size: number }[] = [];
/** The path is a plan: `/307-away/303/gzip` redirects twice, the first time to the other origin, and then answers. */
const listener: Listener = async (request, response) => {
  const { method, url = '', headers } = request;
  const body = (await buffer(request)).toString('latin1');
  response.sendDate = false;
  if (headers['x-nostr-pubkey'] === payer && !headers.authorization)
    return response.writeHead(402, { 'WWW-Authenticate': challenge }).end('pay');
  // These are what agentFetch is there to add. A form's boundary is random.
  const others = Object.entries(headers).filter(([name]) => !/^(x-nostr-|authorization)/.test(name));
  const boundaries = [/boundary=(.+)/.exec(headers['content-type'] ?? ''), /^--(.+)/.exec(body)];
  const seen = JSON.stringify({ method, url, headers: Object.fromEntries(others), body, size: body.length });
  // workerd repeats a request whose connection was reset, as often as it has idle connections.
  if (!url.startsWith('/reset'))
    arrived.push(
      JSON.parse(boundaries.reduce((text, found) => (found ? text.replaceAll(found[1], '') : text), seen)),
    );
  const [, first = '', rest] = /^\/([\w-]*)(.*)/.exec(url)!;
  const [status, away] = first.split('-');
  if (!Number(status)) return ({ ...ANSWERS, ...ODD_ANSWERS }[first] ?? ANSWERS.plain)(response);
  const other = headers.host === `127.0.0.1:${home.port}` ? abroad : home;
  return response.writeHead(Number(status), { Location: (away ? other.url : '') + rest }).end('moved');
};
const [home, abroad] = [atEnd(await listen(listener)), atEnd(await listen(listener))];

const script = await bundle(join(ROOT, 'test/support/fetch-worker.ts'));
const worker = { modules: true, script, compatibilityDate: COMPATIBILITY_DATE };
const miniflare = new Miniflare(
  convertV4MiniflareOptions({
    ...worker,
    cf: false,
    telemetry: { enabled: false },
    handleStructuredLogs() {},
  }),
);
atEnd({ stop: () => miniflare.dispose() });
const RUNNERS = {
  Node: runCase,
  workerd: async (...args: [Variant, Case]) =>
    (await miniflare.dispatchFetch('http://worker/', { method: 'POST', body: JSON.stringify(args) })).json(),
};

const keyOf = <T extends object>(table: T) => fc.constantFrom(...(Object.keys(table) as (keyof T)[]));
const seldom = <T>(...values: T[]) =>
  fc.oneof({ weight: 3, arbitrary: fc.constant(undefined) }, fc.constantFrom(...values));

function anyCase(platform: string) {
  const hop = fc.constantFrom('/301', '/302', '/303', '/307', '/308', '/302-away', '/307-away');
  const suffix = fc.constantFrom('', '?a=b c&d=%7e&e', "/ø^?x='|", '#part');
  const own =
    platform === 'Node'
      ? {
          cache: seldom('no-store', 'no-cache', 'reload', 'force-cache'),
          credentials: seldom('omit', 'include'),
          mode: seldom('cors', 'same-origin', 'no-cors'),
          referrer: seldom(`${home.url}/from`, ''),
          referrerPolicy: seldom('origin', 'unsafe-url', 'no-referrer'),
          keepalive: seldom(true),
          integrity: seldom(digest('sha256'), `${digest('sha256')} ${digest('sha512', 'other')}`, 'md5-x'),
          redirect: seldom('manual', 'error'),
        }
      : { cache: seldom('no-store', 'no-cache'), redirect: seldom('manual'), cf: seldom({ cacheTtl: 5 }) };
  const sending = fc.oneof(
    fc.record({ method: fc.constantFrom(undefined, 'get', 'HEAD', 'DELETE', 'POST') }),
    fc.record({ method: fc.constantFrom('post', 'PUT', 'PATCH', 'DELETE'), body: keyOf(BODIES) }),
  );
  const parts = { hops: fc.array(hop, { maxLength: 2 }), answer: keyOf(ANSWERS), suffix, sending };
  const rest = { form: keyOf(FORMS), read: keyOf(READS), headers: seldom(...Object.keys(HEADERS)) };
  return fc
    .record({ ...parts, ...rest, options: fc.record(own) })
    .map(({ hops, answer, suffix: end, sending: { method, body }, options, ...others }) => ({
      ...others,
      // The platform cannot send a stream twice, and a Request in place of the options gives it one.
      url: `${home.url}${body === 'stream' || (body && others.form === 'requestAsOptions') ? '/plain' : `${hops.join('')}/${answer}`}${end}`,
      body,
      options: JSON.parse(JSON.stringify({ ...options, method })),
    })) as fc.Arbitrary<Case>;
}

describe.each(Object.entries(RUNNERS))('on %s', (platform, run) => {
  async function compare(given: Partial<Case>) {
    const one: Case = { url: home.url, form: 'options', read: 'text', options: {}, ...given };
    const observe = async (variant: Variant) => {
      arrived = [];
      const result = await run(variant, one);
      // How far a request gets before an abort is a matter of timing.
      return { result, arrived: one.abort ? [] : arrived };
    };
    const expected = await observe('platform');
    // agentFetch has read a stream before it sends it, so it knows the length.
    for (const { headers, size } of expected.arrived) {
      if (headers['transfer-encoding']) headers['content-length'] = String(size);
      delete headers['transfer-encoding'];
    }
    // Against the standard, workerd keeps a body's headers where a redirect drops the body.
    const [first, ...later] = expected.arrived;
    for (const { method, headers } of platform === 'workerd' ? later : [])
      if (method !== first.method)
        for (const name of ['content-type', 'content-language']) delete headers[name];
    expect({ signing: await observe('signing'), paying: await observe('paying') }).toEqual({
      signing: expected,
      paying: expected,
    });
    return expected;
  }

  test('any call has the same effect as with the platform, and its response reads the same', async () => {
    const numRuns = Number(process.env.FETCH_RUNS ?? 100);
    let answered = 0;
    await fc.assert(
      fc.asyncProperty(anyCase(platform), async (one) => {
        if ((await compare(one)).result.status) answered++;
      }),
      { numRuns },
    );
    expect(answered).toBeGreaterThan(numRuns / 3);
  });

  test('a Request in place of the options is sent as it is', async () => {
    const { arrived: sent } = await compare({
      form: 'requestAsOptions',
      options: { method: 'PUT' },
      body: 'text',
    });
    expect(sent).toMatchObject([{ method: 'PUT', body: Buffer.from('blåbær').toString('latin1') }]);
  });

  test.each(['loop', 'broken', 'ftp', 'utf8', 'shy'])('a redirect that is %s ends the same', async (plan) => {
    await compare({ url: `${home.url}/${plan}`, options: { referrer: `${home.url}/from` } });
  });

  test.runIf(platform === 'Node')(
    'so does one to another origin, with "no-cors" and an integrity',
    async () => {
      const options = { mode: 'no-cors', integrity: digest('sha256') };
      expect((await compare({ url: `${home.url}/302-away/plain`, options })).result).toEqual({
        threw: 'TypeError',
      });
    },
  );

  test('so does a URL that is not for a service, or not right', async () => {
    const closed = `http://127.0.0.1:${await freePort()}`;
    for (const url of [
      'data:text/plain,hi',
      home.url.replace('http', 'ftp'),
      '/relative',
      closed,
      home.url.replace('//', '//u:p@'),
    ])
      await compare({ url });
  });

  test.each([
    ['before', 'plain'],
    ['sending', 'plain'],
    ['waiting', '307/silent'],
    ['reading', '302-away/endless'],
  ] as const)('a signal works %s', async (abort, plan) => {
    for (const [form, reason] of [['options'], ['request', 'mine'], ['requestAsOptions']] as const) {
      const { result } = await compare({ url: `${home.url}/${plan}`, abort, form, reason });
      expect(JSON.stringify(result)).toContain(`"threw":"${reason ? 'RangeError' : 'AbortError'}"`);
    }
  });
});

describe('on Node alone', () => {
  setFlagsFromString('--expose-gc');
  const collect = runInNewContext('gc');

  test.each(['options', 'request', 'requestAsOptions'])(
    'a signal in %s outlives a garbage collection',
    async (form) => {
      for (const variant of ['signing', 'paying'] as const) {
        const controller = new AbortController();
        const reader = await fetchOf(variant)(
          ...(FORMS[form](`${home.url}/302/endless`, { signal: controller.signal }) as [string]),
        ).then(({ body }) => body!.getReader());
        await reader.read();
        for (let time = 0; time < 3; time++)
          await new Promise((resolve) => setTimeout(resolve, 10)).then(collect);
        controller.abort();
        await expect(reader.read()).rejects.toMatchObject({ name: 'AbortError' });
      }
    },
  );

  test.each(['options', 'request', 'inherited'])('a dispatcher in %s is used', async (form) => {
    const dispatch = vi.fn(() => {
      throw new Error('the dispatcher');
    });
    const args = FORMS[form](home.url, { dispatcher: { dispatch }, method: 'POST', body: 'x' }) as [string];
    await expect(fetchOf('signing')(...args)).rejects.toMatchObject({ cause: { message: 'the dispatcher' } });
  });

  test.each([['blå', 'bær'], [Uint16Array.of(258), 'x'], [new DataView(new ArrayBuffer(4), 1, 2)], [7]])(
    'a stream of %o is sent as the platform sends it',
    async (...chunks) => {
      const sent = async (variant: Variant) => {
        arrived = [];
        const init = { method: 'POST', body: ReadableStream.from(chunks), duplex: 'half' };
        return fetchOf(variant)(home.url, init).then(
          () => arrived.at(-1).body,
          ({ name }) => name,
        );
      };
      expect(await sent('signing')).toBe(await sent('platform'));
    },
  );

  test("an abort cancels the request's stream, and a stream that breaks is a TypeError", async () => {
    const [controller, cancel] = [new AbortController(), vi.fn()];
    const post = (body: ReadableStream, signal?: AbortSignal) =>
      agentFetch({ secretKey: KEYS.signing })(home.url, { method: 'POST', body, signal });
    const stalled = post(new ReadableStream({ cancel }), controller.signal);
    controller.abort();
    await expect(stalled).rejects.toMatchObject({ name: 'AbortError' });
    await expect.poll(() => cancel.mock.calls.length).toBe(1);
    await expect(post(new ReadableStream({ pull: (stream) => stream.error(new Error()) }))).rejects.toThrow(
      TypeError,
    );
  });
});
