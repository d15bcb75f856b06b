import { hexToBytes } from '@noble/hashes/utils.js';
import fc from 'fast-check';
import { nsecEncode } from 'nostr-tools/nip19';
import { finalizeEvent, verifyEvent } from 'nostr-tools/pure';
import { describe, expect, test } from 'vitest';
import { delegationId } from '../../shared/events/delegation.ts';
import { buildDelegation, parsePublicKey, parseSecretKey, readEvent, toNpub } from '../../shared/index.ts';
import { parsePolicy } from '../../shared/policy/policy.ts';
import { parseJsonFile, parseStrictJson } from '../../shared/values/json.ts';
import { Actor, altered, offline, story } from '../support/story.ts';

const { operator, forecaster, retriever, root, leaf } = story();
const AWKWARD = 'nul\u0000 bell\u0007 line\u2028 del\u007f "quote" \\ 🌦️ é';

describe('awkward text', () => {
  test('is written as ASCII, with an id that nostr-tools agrees with', () => {
    const event = operator.announce({ description: AWKWARD });
    expect(event.content).toMatch(/^[ -~]+$/);
    expect(verifyEvent({ ...event })).toBe(true);
    expect(readEvent(event)).toMatchObject({ value: { description: AWKWARD } });
  });

  test('is read when another library writes it unescaped', () => {
    const { kind, tags, created_at, content } = operator.identity;
    const event = finalizeEvent(
      { kind, tags, created_at, content: JSON.stringify({ ...JSON.parse(content), name: AWKWARD }) },
      operator.secretKey,
    );
    expect(readEvent(event)).toMatchObject({ value: { name: AWKWARD } });
  });
});

test("a new delegation's d is what Python's json and hashlib give", () => {
  const scope = {
    capabilities: ['weather', 'geo'],
    resources: ['\u{1f326}', '\uff5e', 'city:tromsø'],
    actions: [],
  };
  expect(delegationId('aa'.repeat(32), { delegatee: 'bb'.repeat(32), scope, issuedAt: 1_800_000_000 })).toBe(
    '44c2c656b1fcd60b',
  );
});

test.each([
  ['a repeated tag', { tags: [...root.tags, ['p', retriever.pubkey]] }, /repeats the "p" tag/],
  [
    'too many tags',
    { tags: [...root.tags, ...Array.from({ length: 50 }, () => ['x'])] },
    /more than 50 tags/,
  ],
  [
    'too much content',
    { content: root.content.replace('{', `{"x":"${'é'.repeat(4100)}",`) },
    /longer than 8192 bytes/,
  ],
  [
    'a later major version',
    { tags: root.tags.map((tag) => (tag[0] === 'schema_version' ? [tag[0], '2.0'] : tag)) },
    /not 1\.x/,
  ],
  [
    'a fractional time',
    { content: root.content.replace(/"issued_at":\d+/, '"issued_at":1.5') },
    /constraints\.issued_at/,
  ],
  ['a bad label', { content: root.content.replace('"geo"', '"Geo"') }, /scope\.capabilities\[0\]/],
])('an event with %s is invalid', (_, changes, error) => {
  expect(readEvent(altered(operator, root, changes))).toEqual({
    ok: false,
    error: expect.stringMatching(error),
  });
});

test('unknown tags, fields and kinds are ignored', () => {
  const tags = [
    ...root.tags.map((tag) => (tag[0] === 'schema_version' ? [tag[0], '1.7'] : tag)),
    ['new', 'tag'],
  ];
  const future = altered(operator, root, { tags, content: root.content.replace('{', '{"new":1,') });
  expect(
    offline([operator.identity, future, altered(operator, root, { kind: 1 })], forecaster, operator).code,
  ).toBe('ok');
});

test('a builder refuses what a reader would', () => {
  const input = { ...readEvent(root).value, delegatee: operator.pubkey };
  expect(() => buildDelegation(input, operator.secretKey)).toThrow(/delegates to its own signer/);
});

test('keys are read as people type them, and an error never repeats one', () => {
  const [npub, nsec] = [toNpub(operator.pubkey), nsecEncode(operator.secretKey)];
  for (const typed of [npub, ` ${npub.toUpperCase()}\r\n`, operator.pubkey.toUpperCase(), `nostr:${npub}`]) {
    expect(parsePublicKey(typed)).toEqual({ ok: true, value: operator.pubkey });
  }
  expect(parseSecretKey(`${nsec.slice(0, 20)} ${nsec.slice(20).toUpperCase()} `)).toEqual({
    ok: true,
    value: operator.secretKey,
  });
  expect(parseSecretKey('ab'.repeat(32))).toEqual({ ok: true, value: hexToBytes('ab'.repeat(32)) });
  expect(
    [parsePublicKey(nsec), parseSecretKey(nsec.slice(0, -1)), parseSecretKey('00'.repeat(32))].map(
      ({ error }) => error,
    ),
  ).toEqual([
    'this is a secret key; use its npub',
    'this nsec is mistyped or cut short; copy it again',
    'this number is not a secp256k1 secret key',
  ]);
});

describe('property: arbitrary JSON never crashes a parser', () => {
  test('as a whole input', () => {
    fc.assert(
      fc.property(fc.jsonValue(), fc.uint8Array(), (value, bytes) => {
        expect([readEvent(value).ok, parsePolicy(value).ok]).toEqual([false, false]);
        expect(parseStrictJson(JSON.stringify(value)).ok).toBe(true);
        expect(parseJsonFile(bytes)).toHaveProperty('ok');
      }),
    );
  });

  test('in any field or tag of a well-signed event', () => {
    const samples = [
      forecaster.identity,
      forecaster.successor().identity,
      leaf,
      forecaster.revoke(leaf),
      forecaster.attest(new Actor('other'), 0.5),
    ];
    const paths = (value, above: string[] = []): string[][] =>
      typeof value === 'object' && value
        ? [above, ...Object.keys(value).flatMap((name) => paths(value[name], [...above, name]))]
        : [above];
    const places = samples.flatMap((event) =>
      paths({ content: JSON.parse(event.content), tags: event.tags })
        .slice(1)
        .map((path) => ({ event, path })),
    );
    const outcomes = new Set<string>();
    fc.assert(
      fc.property(
        fc.constantFrom(...places),
        fc.oneof(fc.jsonValue(), fc.constantFrom(-1, 1e308, 2 ** 53, '', '__proto__')),
        ({ event, path }, value) => {
          const parts = structuredClone({ content: JSON.parse(event.content), tags: event.tags });
          path.slice(0, -1).reduce((parent, step) => parent[step], parts)[path.at(-1)!] = value;
          const changed = altered(forecaster, event, {
            tags: parts.tags,
            content: JSON.stringify(parts.content),
          });
          outcomes.add(offline([changed, operator.identity, root], retriever, operator).code);
        },
      ),
      { numRuns: 500 },
    );
    expect([...outcomes]).toEqual(expect.arrayContaining(['invalid_event', 'no_delegation']));
  });

  test('however deep it is', () => {
    expect(parseStrictJson('['.repeat(500_000))).toEqual({
      ok: false,
      error: 'line 1, column 65: nested deeper than 64',
    });
  });
});
