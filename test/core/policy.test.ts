import { readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { toNpub } from '../../shared/index.ts';
import { parsePolicy, readPolicyFile } from '../../shared/policy/policy.ts';
import { guardsReplay, matchRoute, needOf } from '../../shared/policy/routes.ts';
import { policyJsonSchema } from '../../shared/policy/schema.ts';
import { readSecrets } from '../../shared/policy/secrets.ts';
import { unwrap } from '../../shared/values/result.ts';
import { FORECAST, ORIGIN, policyFor } from '../support/gateway.ts';
import { Actor } from '../support/story.ts';

const operator = new Actor('operator');
const withRoute = (route: object, top = {}) =>
  policyFor([operator], top, { routes: [{ ...FORECAST, ...route }] });

test('defaults are filled in, and an npub is read', () => {
  const policy = unwrap(
    parsePolicy({ services: { api: { origin: ORIGIN, operators: [toNpub(operator.pubkey)], routes: [] } } }),
  );
  expect(policy).toMatchObject({
    cacheSeconds: 1,
    maxOutageSeconds: 300,
    relays: [],
    roots: [operator.pubkey],
    sells: false,
  });
});

test.each([
  [withRoute({ prise: {} }), 'services.weather.routes[0].prise: unknown field'],
  [withRoute({ capability: undefined }), 'services.weather.routes[0].capability: required, but missing'],
  [withRoute({ price: { sats: 0.5 } }), 'services.weather.routes[0].price.sats: '],
  [withRoute({ replay: 'some' }), 'routes[0].replay: use one of "writes", "all", "off"'],
  [withRoute({ resource: 'city:{town}' }), 'routes[0].resource: the path has no parameter ":town"'],
  [withRoute({ path: '/a//b' }), 'routes[0].path: no request can match'],
  [
    withRoute({ trust: { anchors: [operator.pubkey], min: 0.1, admitted: true } }),
    'trust.admitted: nobody can be admitted',
  ],
  [withRoute({ nip98: true, price: { sats: 1 } }), 'NIP-98 and L402 both need'],
  [withRoute({ bearer: true, price: { sats: 1 } }), 'bearer: a bearer token names no key'],
  [withRoute({}, { relays: ['https://relay.example.com'] }), 'relays[0]: use a relay URL'],
  [withRoute({}, { services: { '@admission': withRoute({}).services.weather } }), 'name it with up to 64'],
  [
    policyFor([operator], {}, { operators: ['npub1short'] }),
    'services.weather.operators[0]: this npub is mistyped',
  ],
  [policyFor([operator], {}, { origin: `${ORIGIN}/api` }), 'origin: leave out the path'],
])('a bad policy names the field and the fix (%#)', (policy, error) => {
  expect(parsePolicy(policy)).toEqual({ ok: false, error: expect.stringContaining(error) });
});

describe('a policy file', () => {
  const text = JSON.stringify(withRoute({ resource: 'città:{city}' }), null, 2);
  const utf16 = Buffer.from(`\ufeff${text}`, 'utf16le');

  test.each([
    ['a byte-order mark', Buffer.from(`\ufeff${text}`)],
    ['CRLF', Buffer.from(text.replaceAll('\n', '\r\n'))],
    ['UTF-16LE', utf16],
    ['UTF-16BE', Buffer.from(utf16).swap16()],
    ['UTF-16 and no mark', utf16.subarray(2)],
  ])('reads the same with %s', (_, bytes) => {
    expect(unwrap(readPolicyFile(bytes))).toEqual(unwrap(readPolicyFile(Buffer.from(text))));
  });

  test.each([
    [
      Buffer.from('{\n  "relays": []\n  "services": {}\n}'),
      /^line 3, column 3: not valid JSON \(comma expected\)/,
    ],
    [Buffer.from('{\n  "pins": {},\n  "pins": {}\n}'), /^line 3, .*"pins" appears twice/],
    [Buffer.from(text, 'latin1'), /^line 13: not valid UTF-8/],
  ])('that is broken gets its line (%#)', (bytes, error) => {
    expect(readPolicyFile(bytes)).toEqual({ ok: false, error: expect.stringMatching(error) });
  });
});

test('the JSON Schema for editors refuses unknown fields, and asks for services', () => {
  const schema = JSON.parse(readFileSync('policy.schema.json', 'utf8'));
  expect(schema).toEqual(policyJsonSchema());
  expect(schema).toMatchObject({ additionalProperties: false, required: ['services'] });
});

describe('routing', () => {
  const routes = [
    { method: 'GET', path: '/paid', capability: 'billing', price: { sats: 1, requests: 5 } },
    FORECAST,
    { path: '/*', capability: 'geo' },
  ];
  const service = unwrap(parsePolicy(policyFor([operator], {}, { routes }))).services.get('weather')!;
  const need = (method: string, url: string) => {
    const match = matchRoute(service, method, url);
    return match.ok ? needOf(match.value.route, match.value, 'read') : match.error.code;
  };

  test.each([
    '/forecast%2Foslo',
    '/free/%2e%2e/paid',
    '/free/../paid',
    '/free/.%2E/paid',
    '/forecast/%zz',
    '/forecast/%c0%af',
    '//paid',
    '/free\\..\\paid',
    '/paid;x',
    '/paid%00',
    '/%252e%252e/paid',
    '/paid#x',
    '/PAID',
    '/paid/',
  ])('%s is no route, though a catch-all follows', (path) => {
    expect([need('GET', path), need('GET', ORIGIN + path)]).toEqual(['no_route', 'no_route']);
  });

  test.each([
    'https://weather.example.com.evil.test/x',
    'https://weather.example.com@evil.test/x',
    'http://weather.example.com/x',
    `${ORIGIN}:444/x`,
  ])('%s is off the origin', (url) => expect(need('GET', url)).toBe('no_route'));

  test('a HEAD cannot slip past a GET route', () => expect(need('HEAD', '/paid')).toBe('no_route'));

  test('the first match wins, with its parameters decoded', () => {
    expect(need('GET', '/p%61id?x=1')).toMatchObject({ capability: 'billing' });
    expect(need('GET', '/forecast/troms%C3%B8')).toEqual({
      capability: 'weather',
      resource: 'city:tromsø',
      action: 'read',
    });
    expect(need('POST', '/paid?x=1')).toMatchObject({ capability: 'geo', resource: `${ORIGIN}/paid` });
  });

  test('replay protection is on for writes, and for counted prices', () => {
    const [counted, plain] = service.routes;
    expect([
      guardsReplay(counted, counted, 'GET'),
      guardsReplay(plain, plain, 'GET'),
      guardsReplay(plain, plain, 'PUT'),
    ]).toEqual([true, false, true]);
  });
});

test('a malformed secret is named, and not repeated', () => {
  const errors = [
    { SERVICE_TOKENS: 'hunter2' },
    { SERVICE_TOKENS: '{"a":"hunter2","b":"hunter2"}' },
    { MACAROON_ROOT_KEYS: 'hunter2' },
  ].map((env) => readSecrets(env).error);
  expect(errors).toEqual([
    expect.stringMatching(/^SERVICE_TOKENS must/),
    expect.stringMatching(/two services/),
    expect.stringMatching(/^MACAROON_ROOT_KEYS must/),
  ]);
  expect(errors.join()).not.toContain('hunter2');
});
