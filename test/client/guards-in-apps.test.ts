import { once } from 'node:events';
import { request as httpRequest } from 'node:http';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { text as readText } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { gzipSync } from 'node:zlib';
import express from 'express';
import fc from 'fast-check';
import { Hono } from 'hono';
import { bodyLimit } from 'hono/body-limit';
import { AutoRouter, Router, withContent } from 'itty-router';
import { getToken } from 'nostr-tools/nip98';
import { finalizeEvent } from 'nostr-tools/pure';
import { describe, expect, test } from 'vitest';
import { COMPATIBILITY_DATE } from '../../cli/local/package.ts';
import { bundle, GATEWAY } from '../../cli/local/workers.ts';
import { listen } from '../../cli/sandbox/loopback.ts';
import {
  agentFetch,
  expressGuard,
  guard,
  honoGuard,
  ittyGuard,
  ittyPrivate,
  signRequest,
  Verifier,
} from '../../shared/index.ts';
import { atEnd } from '../support/cleanup.ts';
import { FORECAST, ORIGIN, policyFor, signed, startGateway, TOKEN } from '../support/gateway.ts';
import { fromFetch } from '../support/mcp-server.ts';
import { ROOT } from '../support/processes.ts';
import { Actor, story } from '../support/story.ts';

const { operator, forecaster, events } = story();
const routes = [{ ...FORECAST, nip98: true }];
const maps = { origin: ORIGIN, operators: [new Actor('another operator').pubkey], routes };
const CACHING = { 'Cache-Control': 'public, max-age=60, s-maxage=600', 'CDN-Cache-Control': 'max-age=600' };
const workers = [
  {
    name: 'guarded',
    modules: true,
    compatibilityDate: COMPATIBILITY_DATE,
    script: await bundle(join(ROOT, 'test/support/guarded-worker.ts')),
    serviceBindings: {
      GATEWAY,
      SERVICE: (request) => new Response(request.headers.get('x-url'), { headers: CACHING }),
    },
    bindings: { TOKEN },
    routes: ['*/forecast/*'],
  },
];
const gateway = await startGateway(policyFor([operator], { services: { maps } }, { routes }), {
  runtime: { workers },
});
await gateway.give(...events);

let asked = 0;
const GOOD = { url: gateway.url, token: TOKEN, fetch: (url, init) => (asked++, fetch(url, init)) };
const PATH = '/forecast/oslo';
const JSON_BODY = '{ "city":  "Tromsø" }';

/** Sends one signed POST to an app. `again` repeats its very bytes. */
async function post(app, { body = JSON_BODY, sent = body, headers = {}, chunked = false } = {}) {
  const { url } = atEnd(await listen(app));
  const signature = signRequest({ method: 'POST', url: ORIGIN + PATH, body }, forecaster.secretKey);
  const again = () =>
    fetch(url + PATH, {
      method: 'POST',
      headers: { 'Content-Type': 'application/json', ...signature, ...headers },
      body: chunked ? new Blob([sent]).stream() : sent,
      duplex: 'half',
    });
  asked = 0;
  const response = await again();
  return { status: response.status, headers: response.headers, text: await response.text(), asked, again };
}

const showError = (error, _, response, __) => response.status(500).end(error.message);
const showBody = (request, response) => response.json(request.body ?? null);
const inExpress = (...middleware) => express().use(...middleware, showBody, showError);
const newHono = () => new Hono().onError((error, c) => c.text(error.message, 500));
const inHono = (...middleware) =>
  fromFetch(
    newHono()
      .use(...middleware)
      .post('*', async (c) => c.json(await c.req.json())).fetch,
  );
const keeping = (convert = (bytes) => bytes) =>
  express.json({ verify: (request, _, bytes) => (request.rawBody = convert(bytes)) });
const reading = (how) => async (c, next) => (await c.req[how](), next());

describe('one request gets one decision, and its replay is still refused', () => {
  const shared = expressGuard(GOOD);
  test.each(
    Object.entries({
      'two Express routers with one guard': express()
        .use('/forecast', express.Router().use(shared, express.json()).get('/other', showBody))
        .use('/forecast', express.Router().use(shared, express.json()).post('/oslo', showBody)),
      'an Express app in an app, each with a guard': express()
        .use(expressGuard(GOOD))
        .use('/forecast', inExpress(expressGuard(GOOD), express.json())),
      'Hono, around middleware that copies the request': inHono(
        honoGuard(GOOD),
        async (c, next) => ((c.req.raw = new Request(c.req.raw)), next()),
        honoGuard(GOOD),
      ),
      'a Hono app in an app': fromFetch(
        new Hono().use(honoGuard(GOOD), reading('json')).route(
          '/forecast',
          new Hono().post('/oslo', honoGuard(GOOD), async (c) => c.json(await c.req.json())),
        ).fetch,
      ),
      'itty-router inside guard': fromFetch(
        guard(GOOD, (request) =>
          AutoRouter()
            .all('*', ittyGuard(GOOD), withContent, ittyGuard(GOOD), ({ content }) => content)
            .fetch(request),
        ),
      ),
    }),
  )('%s', async (_, app) => {
    const answer = await post(app);
    expect(answer).toMatchObject({ status: 200, text: '{"city":"Tromsø"}', asked: 1 });
    expect(await (await answer.again()).json()).toMatchObject({ code: 'replayed' });
  });
});

test("a second guard keeps its own service's rules, and its own limit", async () => {
  const second = (options) => post(inExpress(expressGuard(GOOD), express.json(), expressGuard(options)));
  expect(await second({ ...GOOD, token: 'token-of-maps' })).toMatchObject({ status: 403, asked: 2 });
  expect(await second({ ...GOOD, maxBodyBytes: 3 })).toMatchObject({ status: 413 });
});

test.each(['1mb', NaN, -1])('maxBodyBytes: %s is an error, and never a part of the body', async (limit) => {
  const options = { ...GOOD, maxBodyBytes: limit };
  for (const app of [inExpress(expressGuard(options)), inHono(honoGuard(options))]) {
    expect(await post(app)).toMatchObject({ status: 500, text: expect.stringMatching(/^maxBodyBytes/) });
  }
});

test('an itty-router with no route for the request hands it on', async () => {
  const inner = Router({ finally: [ittyPrivate] }).all('*', ittyGuard(GOOD));
  const outer = AutoRouter({ finally: [ittyPrivate] }).all('*', inner.fetch, () => 'outer');
  const { status, headers } = await post(fromFetch(outer.fetch));
  expect([status, headers.get('cache-control')]).toEqual([200, 'private']);
});

test('a decision does not cover a method that middleware changed since', async () => {
  const change = (request, _, next) => ((request.method = 'DELETE'), next());
  expect(await post(inExpress(expressGuard(GOOD), change, expressGuard(GOOD)))).toMatchObject({
    status: 401,
  });
});

test.each(['X-HTTP-Method-Override', 'X_Method_Override'])('%s cannot name another method', async (name) => {
  for (const app of [inExpress(expressGuard(GOOD)), inHono(honoGuard(GOOD))]) {
    expect(await post(app, { headers: { [name]: 'DELETE' } })).toMatchObject({ status: 403, asked: 0 });
    expect(await post(app, { headers: { [name]: 'post' } })).toMatchObject({ status: 200 });
  }
});

describe.each([false, true])('after other middleware (chunked: %s)', (chunked) => {
  const slow = (_, __, next) => void sleep(20).then(next);
  test.each(
    Object.entries({
      'req.rawBody': inExpress(keeping(), expressGuard(GOOD)),
      'req.rawBody as text': inExpress(keeping(String), expressGuard(GOOD)),
      'express.raw': inExpress(express.raw({ type: '*/*' }), expressGuard(GOOD), (request, _, next) => {
        request.body = JSON.parse(request.body);
        next();
      }),
      'a wait for the whole body': inExpress(slow, expressGuard(GOOD), slow, express.json()),
      ...Object.fromEntries(
        ['json', 'text', 'arrayBuffer', 'blob'].map((how) => [
          `c.req.${how}`,
          inHono(reading(how), honoGuard(GOOD)),
        ]),
      ),
      bodyLimit: inHono(bodyLimit({ maxSize: 100 }), honoGuard(GOOD)),
    }),
  )('%s leaves the bytes, and they decide', async (_, app) => {
    expect(await post(app, { chunked })).toMatchObject({ status: 200, text: '{"city":"Tromsø"}' });
    expect(await post(app, { chunked, sent: '{"city":"Tromsø"}' })).toMatchObject({ status: 401 });
  });

  test('a listener and a later parser each get the body once', async () => {
    const heard = [];
    const tap = (request, _, next) => (request.on('data', (chunk) => heard.push(chunk)), next());
    const { text } = await post(inExpress(tap, expressGuard(GOOD), express.json()), { chunked });
    expect([text, String(Buffer.concat(heard))]).toEqual(['{"city":"Tromsø"}', JSON_BODY]);
  });

  test('an empty body needs no keeping', async () => {
    const app = inExpress(express.json(), slow, expressGuard(GOOD));
    expect(await post(app, { chunked, body: '' })).toMatchObject({ status: 200 });
  });

  const gzipped = { body: gzipSync(JSON_BODY), headers: { 'Content-Encoding': 'gzip' } };
  const decoding = (request, _, next) => (request.setEncoding('utf8'), next());
  test.each([
    ['a parser that keeps nothing', inExpress(express.json(), expressGuard(GOOD)), {}],
    [
      'an empty req.rawBody',
      inExpress(
        keeping(() => ''),
        expressGuard(GOOD),
      ),
      { body: '', sent: '{}' },
    ],
    ['an unpacked req.rawBody', inExpress(keeping(), expressGuard(GOOD)), gzipped],
    ['setEncoding', inExpress(decoding, expressGuard(GOOD)), {}],
    ['bytes read as text', inHono(reading('text'), honoGuard(GOOD)), { body: Uint8Array.of(0xff) }],
    ['a read of c.req.raw', inHono(async (c, next) => (await c.req.raw.text(), next()), honoGuard(GOOD)), {}],
  ])('after %s, the error says what to move', async (_, app, ask) => {
    expect(await post(app, { ...ask, chunked })).toMatchObject({
      status: 500,
      text: expect.stringMatching(/^Put (the guard|expressGuard) before /),
      asked: 0,
    });
  });
});

test.each([
  [0, 0],
  [0, 30],
  [30, 0],
  [30, 60],
])(
  'an empty chunked body still ends for the handler (guard after %i ms, end after %i)',
  async (wait, endMs) => {
    const late = (_, __, next) => (wait ? void sleep(wait).then(next) : next());
    const listening = (request, response) =>
      request.readableEnded
        ? response.end('ended unheard')
        : request.on('end', () => response.end('heard')).resume();
    const { url } = atEnd(await listen(inExpress(late, expressGuard(GOOD), listening)));
    // A fetch would send a length of 0.
    const signature = signRequest(
      { method: 'POST', url: `${ORIGIN}${PATH}?${wait}=${endMs}` },
      forecaster.secretKey,
    );
    const sent = httpRequest(`${url}${PATH}?${wait}=${endMs}`, {
      method: 'POST',
      headers: { ...signature, 'Transfer-Encoding': 'chunked' },
    });
    if (endMs) await (sent.flushHeaders(), sleep(endMs));
    const [answer] = await once(sent.end(), 'response');
    expect(await readText(answer)).toBe('heard');
  },
);

test('a made-up request that calls itself complete is still read to its end', async () => {
  async function* slowly() {
    for (const part of ['signed', ' and more']) yield sleep(10, Buffer.from(part));
  }
  const signature = signRequest({ method: 'POST', url: ORIGIN + PATH, body: 'signed' }, forecaster.secretKey);
  const request = Object.assign(Readable.from(slowly(), { objectMode: false }), {
    method: 'POST',
    originalUrl: PATH,
    complete: true,
    headers: { ...Object.fromEntries(new Headers(signature)), 'transfer-encoding': 'chunked' },
  });
  const outcome = await new Promise((end) =>
    expressGuard(GOOD)(request, { locals: {}, setHeader() {}, writeHead() {}, end }, () => end('allowed')),
  );
  expect(outcome).toContain('signature_invalid');
});

test('where a mount cuts off the start of the path, basePath gives it back', async () => {
  const mounted = (basePath) =>
    fromFetch(
      newHono().mount(
        '/forecast',
        guard({ ...GOOD, basePath }, () => new Response()),
      ).fetch,
    );
  expect(await post(mounted('/forecast'))).toMatchObject({ status: 200 });
  expect(await post(mounted('/forecast/'))).toMatchObject({ status: 200 });
  expect(await post(mounted(undefined))).toMatchObject({ status: 403 });
  expect(await post(mounted('forecast'))).toMatchObject({
    status: 500,
    text: expect.stringMatching(/^basePath/),
  });
});

describe('an allowed answer is private', () => {
  const cached = () => new Response('', { headers: CACHING });
  const fetched = () => fetch(origin.url);
  const origin = { url: '' };
  const answering = (handler) => express().use(expressGuard(GOOD), (_, response) => handler(response));
  const lateHeaders = (_, response, next) => {
    const { writeHead } = response;
    response.writeHead = (...args) => writeHead.apply(response.set(CACHING), args);
    next();
  };
  test.each(
    Object.entries({
      guard: fromFetch(guard(GOOD, cached)),
      'guard, passing on a fetch': fromFetch(guard(GOOD, fetched)),
      Hono: inHono(honoGuard(GOOD), cached),
      'Hono, passing on a fetch': inHono(honoGuard(GOOD), fetched),
      'itty-router': fromFetch(
        AutoRouter({ finally: [ittyPrivate] }).all('*', ittyGuard(GOOD), fetched).fetch,
      ),
      'res.set': answering((response) => response.set(CACHING).end()),
      'writeHead with an object': answering((response) => response.writeHead(200, 'Fine', CACHING).end()),
      'writeHead with a list': answering((response) =>
        response.writeHead(200, Object.entries(CACHING).flat()).end(),
      ),
      sendFile: answering((response) => response.sendFile('LICENSE', { root: ROOT, maxAge: 60_000 })),
      'earlier Express middleware that sets headers last': inExpress(lateHeaders, expressGuard(GOOD)),
    }),
  )('%s', async (_, app) => {
    origin.url = atEnd(await listen(fromFetch(cached))).url;
    const { status, headers } = await post(app);
    expect([status, headers.get('cache-control'), headers.get('cdn-cache-control')]).toEqual([
      200,
      'private, max-age=60',
      null,
    ]);
  });

  test('also where the app says nothing, and its other headers stay', async () => {
    const cookies = ['Set-Cookie', 'a=1', 'Set-Cookie', 'b=2'];
    const { status, headers } = await post(answering((response) => response.writeHead(201, cookies).end()));
    expect([status, headers.get('cache-control'), headers.getSetCookie()]).toEqual([
      201,
      'private',
      ['a=1', 'b=2'],
    ]);
  });
});

describe('where the framework writes the query anew', () => {
  const app = guard(GOOD, (request) => new Response(request.url));
  /** A stand-in for Next.js 16. The table below holds what 16.5.3 gave. */
  function rewritten(url: string): string {
    const { origin, pathname, searchParams } = new URL(url);
    const names = Object.keys(Object.fromEntries(searchParams));
    const pairs = names.flatMap((name) => searchParams.getAll(name).map((value) => [name, value]));
    return Object.assign(new URL(origin + pathname), { search: String(new URLSearchParams(pairs)) }).href;
  }
  const call = (query: string, arrives: (url: string) => string) =>
    agentFetch({
      secretKey: forecaster.secretKey,
      fetch: (url, init) => app(new Request(arrives(url), init)),
    })(ORIGIN + PATH + query);

  test.each([
    ['?q=New%20York', '?q=New+York'],
    ['?f=a,b', '?f=a%2Cb'],
    ['?flag', '?flag='],
    ['?b=1&a=2&b=3&2=x&1=y', '?1=y&2=x&b=1&b=3&a=2'],
    ['?a=%zz&b=%ff&&=x&c=~*!', '?a=%25zz&b=%EF%BF%BD&=x&c=%7E*%21'],
    ['?a=1;b=2', '?a=1%3Bb%3D2'],
  ])('%s, arriving as %s, is allowed and reads as signed', async (query, arrived) => {
    expect(rewritten(ORIGIN + PATH + query)).toBe(ORIGIN + PATH + arrived);
    expect(await (await call(query, rewritten)).text()).toBe(ORIGIN + PATH + query);
  });

  test('so is any query, and none with a parameter added', async () => {
    const piece = fc.constantFrom(..."ab12=&&,;+ ~'?/é".split(''), '%20', '%26', '%3D', '%2b', '%');
    const queries = fc.array(piece, { maxLength: 10 }).map((pieces) => `?${pieces.join('')}`);
    await fc.assert(
      fc.asyncProperty(queries, async (query) => {
        const widened = (url) => rewritten(`${url}${url.includes('?') ? '&' : '?'}all`);
        expect([(await call(query, rewritten)).status, (await call(query, widened)).status]).toEqual([
          200, 401,
        ]);
      }),
      { seed: 11, numRuns: 40 },
    );
  });

  test.each([
    ['?q=New%20York', '?q=Newark'],
    ['?q=a%2Bb', '?q=a+b'],
    ['?a=1%262&flag', '?a=1&2=&flag='],
    ['?a=1&a=2&flag', '?a=2&a=1&flag='],
    ['?a=1&b=2&flag', '?b=2&a=1&flag='],
    ['?flag', ''],
  ])('%s, arriving as %s, stays refused', async (query, arrived) => {
    expect((await call(query, () => ORIGIN + PATH + arrived)).status).toBe(401);
  });

  test.each(['/a%20b', '/a|b', '?q=%C3%A9', '?flag'])('%s is stated up to one length', async (part) => {
    const stated = async (length: number) => {
      const send = async (_, { headers }) => new Response(headers.get('x-nostr-url'));
      const url = `${ORIGIN}${PATH}${part}`.padEnd(length, 'x');
      return (await agentFetch({ secretKey: forecaster.secretKey, fetch: send })(url)).text();
    };
    expect([(await stated(4096)).length, await stated(4097)]).toEqual([4096, '']);
  });

  test('the stated URL cannot change the path', async () => {
    expect((await call('?flag', () => `${ORIGIN}/forecast/bergen?flag=`)).status).toBe(401);
  });

  test('NIP-98 states the URL itself', async () => {
    const url = `${ORIGIN}${PATH}?q=New%20York&flag`;
    const token = await getToken(url, 'GET', (event) => finalizeEvent(event, forecaster.secretKey), true);
    expect((await app(new Request(rewritten(url), { headers: { Authorization: token } }))).status).toBe(200);
  });
});

describe('on Workers', () => {
  function call(app: string) {
    const { url, headers } = signed(forecaster, { path: `${PATH}?flag` });
    return fetch(`${gateway.url}${PATH}?flag=`, {
      headers: { ...headers, 'X-Nostr-Url': url, 'X-App': app },
    });
  }

  test.each(['guard', 'Hono'])('%s takes a service binding', async (app) => {
    const response = await call(app);
    expect([await response.text(), response.headers.get('cache-control')]).toEqual([
      `${gateway.url}${PATH}?flag`,
      'private, max-age=60',
    ]);
  });

  test('the two ways that cannot work say to give the binding', async () => {
    const sameZone = async () => new Response('error code: 1042', { status: 404 });
    const refusal = { status: 503, message: expect.stringContaining('"fetch: env.GATEWAY"') };
    expect(await (await call('unbound')).json()).toMatchObject(refusal);
    expect(await new Verifier({ ...GOOD, fetch: sameZone }).verify(signed(forecaster))).toMatchObject(
      refusal,
    );
  });
});
