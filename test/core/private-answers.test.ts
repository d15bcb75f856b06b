import { expect, test } from 'vitest';
import { privateCacheControl, privateResponse } from '../../shared/http/private.ts';

test.each([
  [null, 'private'],
  ['max-age=60', 'private, max-age=60'],
  ['PUBLIC,S-MaxAge=600, max-age=60', 'private, max-age=60'],
  ['private="set-cookie, etag", no-transform', 'private, no-transform'],
  ['no-cache="a, public", no-store', 'private, no-cache="a, public", no-store'],
  ['private, max-age=60', 'private, max-age=60'],
])('Cache-Control %j becomes %j', (given, expected) => {
  expect(privateCacheControl(given)).toBe(expected);
});

test('what speaks to a CDN alone is removed', () => {
  const names = ['CDN-Cache-Control', 'Cloudflare-CDN-Cache-Control', 'Surrogate-Control', 'X-Accel-Expires'];
  const headers = [...names.map((name) => [name, '60']), ['ETag', '"a"']];
  expect([...privateResponse(new Response(null, { headers })).headers]).toEqual([
    ['cache-control', 'private'],
    ['etag', '"a"'],
  ]);
});

test('a response whose headers are fixed is copied', () => {
  const { status, headers } = privateResponse(Response.redirect('https://example.com/', 308));
  expect([status, headers.get('location'), headers.get('cache-control')]).toEqual([
    308,
    'https://example.com/',
    'private',
  ]);
});
