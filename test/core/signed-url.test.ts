import fc from 'fast-check';
import { expect, test } from 'vitest';
import { EMPTY_BODY_HASH, readCaller, signRequest } from '../../shared/identity/signed-request.ts';
import { isSameUrl, MAX_SPELLINGS, spellingsOf } from '../../shared/identity/signed-url.ts';
import { generateSecretKey } from '../../shared/index.ts';

const ORIGIN = 'https://weather.example.com';
const key = generateSecretKey();

function read(signedUrl: string, received: string, stated?: string) {
  const headers = new Headers(signRequest({ method: 'GET', url: signedUrl }, key, 1000));
  const header = (name: string) => (name === 'x-nostr-url' ? stated : (headers.get(name) ?? undefined));
  return readCaller({ method: 'GET', url: ORIGIN + received, bodyHash: EMPTY_BODY_HASH }, header, 1000);
}

test.each([
  ["/find?city=L'Aquila", '/find?city=L%27Aquila'],
  ["/find?a=L'Aquila&b=O%27Brien&c='", '/find?a=L%27Aquila&b=O%27Brien&c=%27'],
  ["/find?q=%7B%22a%22%3A%22L'A%20%C3%B6%22%7D", '/find?q=%7B%22a%22%3A%22L%27A%20%C3%B6%22%7D'],
  ['/a^b/{c}?d={"e":"<f>"}', '/a%5Eb/%7Bc%7D?d={%22e%22:%22%3Cf%3E%22}'],
  ['/a|b?c=^|', '/a%7Cb?c=%5E%7C'],
  ['/a%c3%b6', '/a%C3%B6'],
  ['/%7Euser', '/~user'],
  ["/%7euser/%c3%b6?'", '/~user/%C3%B6?%27'],
  ['/köln?q=New York', '/k%C3%B6ln?q=New%20York'],
  ['/köln', '/k%c3%b6ln'],
  ['', '/'],
  ['/', ''],
  ['?a', '/?a'],
])('a signature over %j holds for %j', (sent, received) => {
  expect(read(ORIGIN + sent, received)).toMatchObject({ value: { proof: { url: ORIGIN + sent } } });
});

test.each([`${ORIGIN}/%68e%6c%6Co`, 'HTTPS://Weather.example.com:443/hello', `${ORIGIN}/hello#top`])(
  '%s holds for /hello once it is stated',
  (url) => expect([read(url, '/hello').ok, read(url, '/hello', url).ok]).toEqual([false, true]),
);

test.each([
  ['/a?b=c%26d', '/a?b=c&d'],
  ['/a?b=%%32%36', '/a?b=%26'],
  ['/a?b=%2527', "/a?b='"],
  ['/a?b=c+d', '/a?b=c%20d'],
  ['/a?b=c,d', '/a?b=c%2Cd'],
  ['/a?b=c ', '/a?b=c%20'],
  ['/a?b=c\td', '/a?b=c%09d'],
  ['/a?b#c', '/a?b%23c'],
  ['/a?flag', '/a?flag='],
  ['/a', '/a?'],
  ['/a?b&c', '/a?c&b'],
  ['/a%2Fb', '/a/b'],
  ['/a%3Fb', '/a?b'],
  ['/a\\b', '/a%5Cb'],
  ['/x/../a', '/a'],
  ['/a/', '/a'],
  ['/A', '/a'],
  ['.evil.example/a', '/a'],
  [':8443/a', '/a'],
  ['@evil.example/a', '/a'],
])('a signature over %j never holds for %j, and the refusal gives that URL', (sent, received) => {
  for (const stated of [undefined, ORIGIN + sent]) {
    expect(read(ORIGIN + sent, received, stated)).toMatchObject({
      error: { code: 'signature_invalid', message: expect.stringContaining(`GET ${ORIGIN}${received} `) },
    });
  }
});

const pieces = fc.constantFrom(
  ...'a 2 6 / ? & = + ; % \' ^ | " { ~ ö %27 %5E %5e %7E %26 %2F %25 %20 %32 %36 %c3%b6 %C3%B6 %FF'.split(
    ' ',
  ),
);
const target = (maxLength: number) => fc.array(pieces, { maxLength }).map((parts) => `/x${parts.join('')}`);

test('every spelling that is tried reads as the URL that arrived, and their number is bounded', () => {
  const reading = (url: string) => {
    const { pathname, search } = new URL(url);
    const bytes = (text: string) =>
      text.replace(/%([0-9a-f]{2})/gi, (_, hex) => String.fromCharCode(parseInt(hex, 16)));
    return [pathname.split('/').map(bytes), search.split(/([&=;+])/).map(bytes)];
  };
  fc.assert(
    fc.property(target(40), (received) => {
      const spellings = [...spellingsOf(ORIGIN + received)];
      expect(spellings.length).toBeLessThanOrEqual(MAX_SPELLINGS);
      for (const spelling of spellings) expect(reading(spelling)).toEqual(reading(ORIGIN + received));
    }),
  );
  expect([...spellingsOf(`${ORIGIN}/forecast/oslo?days=3`)]).toHaveLength(1);
});

test('what a URL parser makes of a target is the same URL, and a few such changes are undone unaided', () => {
  const ascii = target(4).filter((sent) => !sent.includes('ö'));
  fc.assert(fc.property(target(40), (sent) => isSameUrl(ORIGIN + sent, new URL(ORIGIN + sent).href)));
  fc.assert(
    fc.property(ascii, (sent) => {
      expect([...spellingsOf(new URL(ORIGIN + sent).href)]).toContain(ORIGIN + sent);
    }),
    { numRuns: 1000 },
  );
});
