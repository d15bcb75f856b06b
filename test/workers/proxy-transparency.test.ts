import { execFile } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { promisify } from 'node:util';
import { brotliCompressSync, deflateSync, gzipSync, zstdCompressSync } from 'node:zlib';
import express from 'express';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { listen } from '../../cli/sandbox/loopback.ts';
import { atEnd, tempDir } from '../support/cleanup.ts';
import { policyFor, startGateway, startProxy } from '../support/gateway.ts';
import { Actor } from '../support/story.ts';
import { exchange, exchangeAs, type Sent, signedBy } from '../support/wire.ts';

const agent = new Actor('agent');
const routes = [{ path: '/*', capability: 'weather' }];

let behave = (_request, response): unknown => response.end();
const upstream = (request, response) => behave(request, response);
const direct = atEnd(await listen(upstream));
const gateway = await startProxy('any', upstream, { routes });

const without = (headers: object, names: string[]) =>
  Object.fromEntries(Object.entries(headers).filter(([name]) => !names.includes(name)));

/** Each name here is in the manual's list of differences. */
const FRAMING = ['connection', 'keep-alive', 'transfer-encoding'];
const ADDED = ['x-agent-pubkey', 'x-forwarded-host', 'x-forwarded-proto', 'cf-worker', 'pragma'];

describe('generated requests and answers, sent directly and through the gateway', () => {
  const one = fc.constantFrom;
  const some = (model: Record<string, fc.Arbitrary<unknown>>) =>
    fc.record(model, { requiredKeys: [], noNullPrototype: true });
  const bytes = fc.oneof(
    fc.uint8Array({ maxLength: 64 }),
    fc.string({ unit: 'grapheme' }).map((text) => Buffer.from(text)),
    fc
      .tuple(fc.uint8Array({ minLength: 1 }), one(4096, 70_001, 300_000))
      .map(([fill, size]) => Buffer.alloc(size, fill)),
  );
  const pieces = (...from: string[]) =>
    fc.array(one(...from), { minLength: 1, maxLength: 4 }).map((all) => all.join(''));
  const segment = pieces(
    'a',
    'B',
    '%20',
    '%7e',
    '%c3%b6',
    '%3F',
    'x.csv',
    ':',
    '@',
    ',',
    '+',
    '=',
    "'",
    '(',
    '*',
    '[',
    '|',
  );
  const query = pieces(
    'a=1',
    '&',
    'flag',
    '+',
    '%20',
    '%2f',
    '%',
    ';',
    ',',
    '[]',
    '{}',
    '|',
    '^',
    '?',
    '//',
    '=',
  );
  const requests = fc
    .record({
      method: one('GET', 'GET', 'HEAD', 'POST', 'PUT', 'PATCH', 'DELETE', 'OPTIONS', 'PROPFIND'),
      segments: fc.array(segment, { maxLength: 3 }),
      end: fc.oneof(
        one('', '?'),
        query.map((text) => `?${text}`),
      ),
      headers: some({
        'accept-encoding': one(
          'identity',
          'gzip',
          'br, gzip',
          'gzip, deflate, br, zstd',
          'identity;q=0, deflate',
          '*',
        ),
        accept: one('*/*', 'application/json, text/event-stream'),
        range: one('bytes=0-9', 'bytes=5-', 'bytes=0-0,-1'),
        'if-none-match': one('"v1"', 'W/"v1", "v2"'),
        'cache-control': one('no-store', 'max-age=5'),
        cookie: one('a=1; b=2'),
        authorization: one('Bearer own-key', 'Basic YTpi'),
        'content-type': one('application/json', 'multipart/form-data; boundary=x'),
        'content-encoding': one('gzip', 'br'),
        'user-agent': one('curl/8'),
        'x-custom': one('', 'a  b', ['one', 'two'], 'caf\xe9', 'caf\xc3\xa9', 'x'.repeat(6000)),
        x_under: one('1'),
      }),
      body: fc.option(bytes, { nil: undefined, freq: 3 }),
      chunked: fc.boolean(),
    })
    .map(({ method, segments, end, headers, body, chunked }): Sent => {
      const sent = { method, path: `/${segments.join('/')}${end}`, headers: headers as Sent['headers'] };
      return body && method !== 'GET' && method !== 'HEAD' ? { ...sent, body, chunked } : sent;
    });

  const ENCODERS = {
    gzip: (body) => gzipSync(body, { level: 1 }),
    br: brotliCompressSync,
    deflate: deflateSync,
    zstd: zstdCompressSync,
  };
  const answers = fc.record({
    status: one(
      200,
      200,
      200,
      201,
      204,
      206,
      299,
      301,
      304,
      307,
      400,
      401,
      402,
      404,
      416,
      429,
      500,
      502,
      503,
      504,
      599,
    ),
    reason: one('Fine', 'As It Is'),
    headers: some({
      'content-type': one(
        'text/plain',
        'application/json',
        'text/html; charset=latin1',
        'image/png',
        'text/event-stream',
      ),
      etag: one('"v1"', 'W/"v1"'),
      'content-range': one('bytes 0-9/100'),
      'set-cookie': one(['a=1; Expires=Wed, 01 Jan 2031 00:00:00 GMT', 'b=2; HttpOnly']),
      location: one('/next?a=%2f', 'next', '?page=2', 'https://elsewhere.example/a/../b'),
      'www-authenticate': one('Basic realm="x"'),
      vary: one('Accept-Encoding', '*'),
      'content-disposition': one('attachment; filename="caf\xe9"', 'attachment; filename="caf\xc3\xa9"'),
      'x-custom': one('', ['one', 'two']),
    }),
    maxAge: one('max-age=60', 'no-cache'),
    encoding: one(undefined, undefined, ...Object.keys(ENCODERS)),
    body: bytes,
    framing: one('length', 'chunks', 'chunks'),
  });

  test('differ only as the manual says', async () => {
    const agree = async (sent: Sent, { status, reason, headers, maxAge, encoding, body, framing }) => {
      const wire = encoding ? ENCODERS[encoding](body) : Buffer.from(body);
      const seen = [];
      behave = async (request, response) => {
        const { method, url } = request;
        seen.push({ method, url, headers: request.headers, body: (await buffer(request)).toString('hex') });
        response.sendDate = false;
        response.writeHead(status, reason, {
          ...headers,
          'cache-control': `public, ${maxAge}`,
          ...(encoding && { 'content-encoding': encoding }),
          ...(framing === 'length' && status !== 204 && status !== 304 && { 'content-length': wire.length }),
        });
        response.write(wire.subarray(0, 3));
        response.end(wire.subarray(3));
      };
      const signed = signedBy(agent, gateway.url, sent);
      const [plain, proxied] = [
        await exchange(direct.url, signed).whole(),
        await exchange(gateway.url, signed).whole(),
      ];

      const asked = ({ headers: all, ...rest }) => ({
        ...rest,
        length: rest.body.length > 0 && !sent.chunked ? all['content-length'] : undefined,
        cache: sent.headers['cache-control'] && all['cache-control'],
        headers: without(all, [...FRAMING, ...ADDED, 'host', 'content-length', 'cache-control']),
      });
      expect(seen).toHaveLength(2);
      expect(asked(seen[1])).toEqual(asked(seen[0]));

      const got = (answer) => ({
        ...answer,
        body: answer.body.toString('hex'),
        headers: without(answer.headers, [...FRAMING, 'cache-control']),
      });
      expect(got(proxied)).toEqual(got(plain));
      expect(proxied.headers['cache-control']).toBe(`private, ${maxAge}${encoding ? '' : ', no-transform'}`);
    };
    await fc.assert(fc.asyncProperty(requests, answers, agree), {
      seed: 11,
      numRuns: 200,
      endOnFailure: true,
    });
  });
});

describe('an answer in a form that Node would not write', () => {
  const OK = 'HTTP/1.1 200 OK\r\nConnection: close\r\n';
  const HI = 'Content-Length: 2\r\n\r\nhi';

  test.each([
    ['after early hints', `HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n${OK}${HI}`],
    ['after a 100 that nobody asked for', `HTTP/1.1 100 Continue\r\n\r\n${OK}${HI}`],
    ['in HTTP/1.0, ended by closing', 'HTTP/1.0 200 OK\r\n\r\nhi'],
    ['with no reason phrase', `HTTP/1.1 200\r\nConnection: close\r\n${HI}`],
    ['that is not in the encoding it names', `${OK}Content-Encoding: gzip\r\n${HI}`],
    ['in two encodings', `${OK}Content-Encoding: gzip, br\r\n${HI}`],
    ['with a Location in Latin-1', `${OK}Location: /k\xf6ln\r\n${HI}`],
  ])('%s', async (_, written) => {
    behave = ({ socket }) => socket.end(Buffer.from(written, 'latin1'));
    const got = async (base: string) => {
      const answer = await exchange(base, signedBy(agent, gateway.url, { path: '/' })).whole();
      return { ...answer, headers: without(answer.headers, [...FRAMING, 'cache-control']) };
    };
    const proxied = await got(gateway.url);
    expect(proxied).toEqual(await got(direct.url));
    expect([proxied.status, proxied.body.toString(), proxied.ending]).toEqual([200, 'hi', 'complete']);
  });
});

test('an upstream that refuses a long body unread is heard', async () => {
  behave = (_, response) => response.writeHead(413).end('too long');
  const sent = { method: 'POST', path: '/', headers: { Connection: 'keep-alive' }, body: Buffer.alloc(1e6) };
  const { status, body, ending } = await exchangeAs(agent, gateway, sent).whole();
  expect([status, body.toString(), ending]).toEqual([413, 'too long', 'complete']);
});

test.each(['text/plain', 'application/json', 'application/x-ndjson', 'text/event-stream'])(
  'a stream of %s arrives piece by piece, and one that breaks off is seen to',
  async (type) => {
    let open;
    behave = (_, response) => (open = response).writeHead(200, { 'Content-Type': type }).flushHeaders();
    const call = exchangeAs(agent, gateway, { path: '/', headers: { 'Accept-Encoding': 'gzip, br' } });
    await call.head;
    for (const piece of ['one', 'two']) {
      open.write(piece);
      await expect.poll(call.text).toMatch(new RegExp(`${piece}$`));
    }
    open.destroy();
    expect(await call.end).toBe('broken');
  },
);

test('no shared cache may keep an answer, whatever the upstream says', async () => {
  const shared = {
    'CDN-Cache-Control': 'max-age=60',
    'Surrogate-Control': 'max-age=60',
    'X-Accel-Expires': '60',
  };
  behave = ({ headers }, response) =>
    response
      .writeHead(200, { 'Cache-Control': 'public, s-maxage=600, max-age=60', ...shared })
      .end(headers.pragma);
  const { headers, body } = await exchangeAs(agent, gateway, { path: '/report.csv' }).whole();
  expect(without(headers, [...FRAMING, 'date'])).toEqual({
    'cache-control': 'private, max-age=60, no-transform',
  });
  // The runtime's mark of a fetch that goes around Cloudflare's cache.
  expect(body.toString()).toBe('no-cache');
});

describe('curl, against the files of an Express app', () => {
  const dir = tempDir();
  const file = Buffer.from(Array.from({ length: 50_000 }, (_, at) => `row ${at}\n`).join(''));
  writeFileSync(join(dir, 'rows.txt'), file);
  writeFileSync(join(dir, 'a^b.txt'), 'caret');
  const app = express()
    .use(express.static(dir, { setHeaders: (response) => response.setHeader('ETag', '"v1"') }))
    .put('/upload', async (request, response) => response.send(await buffer(request)));

  async function curl(base: string, sent: Sent, options: string[]) {
    const headers = Object.entries(signedBy(agent, gateway.url, sent).headers!).flatMap((pair) => [
      '-H',
      pair.join(': '),
    ]);
    const shown =
      '\n%{http_code} %header{content-length} %header{content-range} %header{content-encoding} %header{etag}';
    const args = ['-qsS', '--noproxy', '*', '-w', shown, ...headers, ...options, base + sent.path];
    return (await promisify(execFile)('curl', args, { encoding: 'latin1' })).stdout;
  }

  test.each([
    ['a download', [], 200],
    ['--compressed', ['--compressed'], 200],
    ['a range', ['--compressed', '-r', '100-199'], 206],
    ['a range past the end', ['-r', '9000000-', '-o', '/dev/null'], 416],
    ['a revalidation', ['-H', 'If-None-Match: "v1"'], 304],
    ['HTTP/1.0', ['--http1.0'], 200],
    ['a query that the runtime respells', [], 200, { path: "/rows.txt?city=L'Aquila" }],
    ['a path that the runtime respells', [], 200, { path: '/a^b.txt' }],
    ['HEAD', ['-I', '-o', '/dev/null'], 200, { method: 'HEAD' }],
    [
      'an upload that expects 100',
      ['-T', join(dir, 'rows.txt'), '-H', 'Expect: 100-continue'],
      200,
      { method: 'PUT', path: '/upload', body: file },
    ],
  ])('%s', async (_, options, status, more = {}) => {
    behave = app.set('env', 'test');
    const sent = { path: '/rows.txt', ...more };
    const proxied = await curl(gateway.url, sent, options);
    expect(proxied).toBe(await curl(direct.url, sent, options));
    expect(proxied.split('\n').at(-1)).toMatch(new RegExp(`^${status} `));
  });
});

test.each([
  [undefined, undefined],
  ['identity', undefined],
  ['gzip', 'gzip'],
  ['br', 'br'],
])(
  "behind Miniflare's stand-in for Cloudflare's edge, Accept-Encoding %s gets %s",
  async (accepted, encoding) => {
    const bodies = { br: brotliCompressSync('hello'), gzip: gzipSync('hello') };
    behave = ({ headers }, response) => {
      const best = ['br', 'gzip'].find((name) => headers['accept-encoding']?.includes(name));
      response
        .writeHead(200, { 'Content-Type': 'text/plain', ...(best && { 'Content-Encoding': best }) })
        .end(bodies[best] ?? 'hello');
    };
    const sent = signedBy(agent, gateway.url, {
      path: '/hello',
      headers: accepted ? { 'Accept-Encoding': accepted } : {},
    });
    const { headers, body } = await exchange((await gateway.miniflare.ready).origin, sent).whole();
    expect([headers['content-encoding'], body]).toEqual([encoding, bodies[encoding] ?? Buffer.from('hello')]);
  },
);

describe('a redirect to the upstream itself stays on the origin', async () => {
  const service = (name: string, base: string) => ({
    origin: `https://${name}.example.com`,
    upstream: direct.url + base,
    operators: 'any' as const,
    routes,
  });
  const both = await startGateway(
    policyFor('any', { services: { based: service('based', '/v2') } }, service('plain', '')),
  );
  const own = `127.0.0.1:${direct.port}`;

  test.each([
    ['plain', `http://${own}/b?x=%2f#top`, 'https://plain.example.com/b?x=%2f#top'],
    ['plain', `//${own}/b?`, 'https://plain.example.com/b?'],
    ['plain', `HTTPS://${own}`, 'https://plain.example.com/'],
    ['plain', `http://${own}//elsewhere.example/`, 'https://plain.example.com//elsewhere.example/'],
    ['plain', `http://${own}@elsewhere.example/`, `http://${own}@elsewhere.example/`],
    ['plain', 'http://127.0.0.1:1/b', 'http://127.0.0.1:1/b'],
    ['plain', 'http://[', 'http://['],
    ['based', `http://${own}/v2/b`, 'https://based.example.com/b'],
    ['based', '/v2/b', 'https://based.example.com/b'],
    ['based', '/v2', 'https://based.example.com/'],
    ['based', '/v2//elsewhere.example', 'https://based.example.com//elsewhere.example'],
    ['based', `http://${own}/v20/b`, 'https://based.example.com/v20/b'],
    ['based', 'b', 'b'],
  ])('%s: %s', async (name, Location, expected) => {
    behave = (_, response) => response.writeHead(302, { Location, 'Content-Location': Location }).end();
    const host = `${name}.example.com`;
    const sent = signedBy(agent, `https://${host}`, { path: '/dir/a', headers: { host } });
    expect((await exchange(both.url, sent).whole()).headers).toMatchObject({
      location: expected,
      'content-location': expected,
    });
  });
});
