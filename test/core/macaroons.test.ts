import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { bytesToHex, hexToBytes } from '@noble/hashes/utils.js';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import {
  attenuate,
  isMintedBy,
  macaroonFromBase64,
  macaroonToBase64,
  mintMacaroon,
  readChallenge,
  readInvoice,
} from '../../shared/index.ts';
import { checkUse, openCredential, parseCredential } from '../../shared/l402/credential.ts';
import { challengeHeader, readCredential, readToken } from '../../shared/l402/headers.ts';
import { decodeMacaroon, encodeMacaroon } from '../../shared/l402/macaroon.ts';
import { fromBase64, fromUtf8, utf8 } from '../../shared/values/encoding.ts';
import { unwrap } from '../../shared/values/result.ts';
import { HAS_PUBLIC, L402, PUBLIC, publicText } from '../support/vectors.ts';

const rootKey = hexToBytes(L402.rootKey);
const minted = mintMacaroon(rootKey, hexToBytes(L402.identifier), L402.caveats, L402.location);
const USE = {
  service: 'weather',
  route: 'GET /forecast/:city',
  capability: 'weather',
  sats: 10,
  now: 1_800_000_000,
  actsFor: [L402.agent],
};

function codeOf(macaroon: string, { preimage = L402.preimage, scheme = 'L402', ...use } = {}) {
  const credential = parseCredential(`${scheme} ${macaroon}:${preimage}`);
  const paid = credential.ok ? openCredential(credential.value, [new Uint8Array(32), rootKey]) : credential;
  const checked = paid.ok ? checkUse(paid.value, { ...USE, ...use }) : paid;
  return checked.ok ? 'ok' : checked.error.code;
}

test('what we mint is byte for byte what pymacaroons mints', () => {
  expect(encodeMacaroon(minted)).toEqual(fromBase64(L402.macaroon));
  expect(readToken(L402.macaroonWithHexIdentifier)).toMatchObject({
    value: { agent: L402.agent, paymentHash: L402.identifier.slice(2, 66) },
  });
});

test.skipIf(!HAS_PUBLIC)("libmacaroons' vectors", () => {
  const names = readdirSync(join(PUBLIC, 'libmacaroons'));
  expect(names).toHaveLength(8);
  for (const name of names) {
    const lines = publicText(`libmacaroons/${name}`).trim().split('\n');
    const after = (word: string) =>
      lines.filter((line) => line.startsWith(`${word} `)).map((line) => line.slice(word.length + 1));
    const macaroon = unwrap(macaroonFromBase64(lines.at(-1)!));
    const holds = macaroon.caveats.every(({ identifier }) => after('exact').includes(fromUtf8(identifier)!));
    expect(holds && isMintedBy(macaroon, utf8(after('key')[0])), name).toBe(lines.includes('authorized'));
    expect(encodeMacaroon(macaroon)).toEqual(fromBase64(lines.at(-1)!));
  }
});

test('a credential is read in either alphabet, under either scheme, in any case', () => {
  const padded = macaroonToBase64(minted);
  const spellings = [
    codeOf(padded),
    codeOf(L402.macaroon, { scheme: 'lsat' }),
    codeOf(padded, { scheme: 'l402', preimage: L402.preimage.toUpperCase() }),
  ];
  expect([...spellings, codeOf(L402.macaroonWithHexIdentifier)]).toEqual(['ok', 'ok', 'ok', 'ok']);
});

test('the HMAC, the preimage and the key are each checked', () => {
  expect(codeOf(macaroonToBase64({ ...minted, caveats: minted.caveats.slice(0, -1) }))).toBe('token_invalid');
  expect(codeOf(L402.macaroon, { preimage: '00'.repeat(32) })).toBe('preimage_mismatch');
  expect(codeOf(L402.macaroon, { actsFor: ['11'.repeat(32)] })).toBe('pubkey_mismatch');
});

describe('every caveat is enforced', () => {
  test.each([
    ['service = weather', 'service = maps'],
    ['route = GET /forecast/:city', 'route = POST /forecast/:city'],
    ['capabilities ⊆ geo,weather', 'capabilities ⊆ weather-pro'],
    ['expires_at < 1800000001', 'expires_at < 1800000000'],
    ['expires_at < 1900000000', 'expires_at < Infinity'],
    ['request_count ≤ 1', 'request_count ≤ 0'],
    ['max_amount_sat ≤ 10', 'max_amount_sat ≤ 9'],
    [`agent_pubkey = ${L402.agent}`, `agent_pubkey = ${'11'.repeat(32)}`],
    [`preimage=${L402.preimage}`, `preimage=${'11'.repeat(32)}`],
    ['service = weather', 'colour = blue'],
    ['service = weather', 'tool = forecast'],
  ])('%s holds, and %s does not', (good, bad) => {
    expect([good, bad].map((caveat) => codeOf(macaroonToBase64(attenuate(minted, [caveat]))))).toEqual([
      'ok',
      'caveat_unsatisfied',
    ]);
  });

  test('a third-party caveat never holds', () => {
    const third = {
      identifier: utf8('service = weather'),
      verificationId: utf8('id'),
      location: utf8('there'),
    };
    expect(readToken(macaroonToBase64({ ...minted, caveats: [third] })).value.caveats).toEqual([undefined]);
  });
});

test('4, 20 and 64 caveats take linear space, and 65 are refused', () => {
  const having = (count: number) =>
    attenuate(
      minted,
      Array.from({ length: count - 4 }, () => 'service = weather'),
    );
  const [four, twenty, most] = [4, 20, 64].map((count) => encodeMacaroon(having(count)).length);
  expect((most - twenty) / 44).toBe((twenty - four) / 16);
  expect([4, 20, 64].map((count) => codeOf(macaroonToBase64(having(count))))).toEqual(['ok', 'ok', 'ok']);
  const over = { ...having(64), caveats: [...having(64).caveats, minted.caveats[0]] };
  expect(decodeMacaroon(encodeMacaroon(over))).toEqual({
    ok: false,
    error: expect.stringContaining('64 caveats'),
  });
});

describe('fuzzing', () => {
  const bytes = encodeMacaroon(minted);

  test('every truncation, trailing byte and huge length is refused', () => {
    for (let length = 0; length < bytes.length; length++)
      expect(decodeMacaroon(bytes.slice(0, length)).ok).toBe(false);
    expect(decodeMacaroon(Uint8Array.of(...bytes, 0)).ok).toBe(false);
    for (let run = 1; run < 12; run++)
      expect(decodeMacaroon(Uint8Array.of(2, 2, ...new Uint8Array(run).fill(255), 127, ...bytes)).ok).toBe(
        false,
      );
  });

  test('no change outside the location is accepted', () => {
    const edit = fc.tuple(
      fc.integer({ min: 3 + L402.location.length, max: bytes.length - 1 }),
      fc.nat(3),
      fc.uint8Array({ maxLength: 6 }),
    );
    fc.assert(
      fc.property(edit, ([at, cut, added]) => {
        const changed = Uint8Array.of(...bytes.slice(0, at), ...added, ...bytes.slice(at + cut));
        const decoded = decodeMacaroon(changed);
        expect(decoded.ok && isMintedBy(decoded.value, rootKey)).toBe(
          bytesToHex(changed) === bytesToHex(bytes),
        );
      }),
      { numRuns: 3000 },
    );
  });

  test('no header crashes a parser', () => {
    const piece = fc.oneof(
      fc.string({ unit: 'binary' }),
      fc.constantFrom(
        'L402 ',
        'LSAT',
        ':',
        ', ',
        '="',
        'macaroon',
        'invoice',
        L402.macaroon,
        L402.preimage,
        'A'.repeat(70_000),
      ),
    );
    fc.assert(
      fc.property(fc.array(piece, { maxLength: 8 }), (pieces) => {
        const header = pieces.join('');
        expect(readCredential(header).error ?? '').not.toContain(L402.preimage);
        expect(['undefined', 'object']).toContain(typeof readChallenge(header));
      }),
      { numRuns: 1000 },
    );
  });
});

test('a challenge keeps the order that deployed clients match on', () => {
  const header = challengeHeader({ macaroon: 'TQ==', invoice: 'lnbc1' });
  expect(header).toBe('L402 macaroon="TQ==", invoice="lnbc1", version="0", token="TQ=="');
  expect(readChallenge(`Basic realm="x", ${header}`)).toEqual({ macaroon: 'TQ==', invoice: 'lnbc1' });
});

test.skipIf(!HAS_PUBLIC)('amount, hash and expiry of the valid BOLT11 examples', () => {
  const { valid } = JSON.parse(publicText('bolt11.json'));
  expect(valid.length).toBeGreaterThan(10);
  // As BOLT 11 gives them beside its examples. All but one share a hash and a date.
  const MSAT = {
    '': undefined,
    '2500u': 250_000_000,
    '20m': 2_000_000_000,
    '25m': 2_500_000_000,
    '10m': 1_000_000_000,
  };
  for (const invoice of valid) {
    const [, prefix, amount] = /^ln(bc|tb)(\d+[mup]|)1/.exec(invoice.toLowerCase())!;
    const expected =
      amount === '9678785340p'
        ? {
            amountMsat: 967_878_534,
            paymentHash: '462264ede7e14047e9b249da94fefc47f41f7d02ee9b091815a5506bc8abf75f',
            expiresAt: 1_572_468_703 + 604_800,
          }
        : {
            amountMsat: MSAT[amount],
            paymentHash: '0001020304050607080900010203040506070809000102030405060708090102',
            expiresAt: 1_496_314_658 + (invoice.includes('xqzpu') ? 60 : 3600),
          };
    expect(readInvoice(invoice)).toEqual({
      ok: true,
      value: { ...expected, network: prefix === 'bc' ? 'mainnet' : 'testnet' },
    });
  }
});
