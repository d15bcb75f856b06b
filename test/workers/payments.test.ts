import { describe, expect, test } from 'vitest';
import { credentialHeader, macaroonFromBase64, readInvoice, unixNow } from '../../shared/index.ts';
import { fromUtf8 } from '../../shared/values/encoding.ts';
import { unwrap } from '../../shared/values/result.ts';
import { tempDir } from '../support/cleanup.ts';
import { narrowed } from '../support/credentials.ts';
import {
  buy,
  FORECAST,
  policyFor,
  ROOT_KEY,
  serveProcess,
  signed,
  startGateway,
  startStandIn,
  TOKEN,
} from '../support/gateway.ts';
import { Actor, story, tally } from '../support/story.ts';

const node = await startStandIn();
const { operator, forecaster, retriever, events } = story();
const routes = [
  { ...FORECAST, price: { sats: 10, seconds: 3600, requests: 5 } },
  { method: 'GET', path: '/radar', capability: 'weather', price: { sats: 10 } },
];
const maps = { origin: 'https://maps.example.com', operators: 'any' as const, routes };
const policy = policyFor(
  [operator],
  { services: { maps }, limits: { challengesPerMinute: 1000 } },
  { routes },
);
const gateway = await startGateway(policy, { secrets: node.secrets });
await gateway.give(...events);

const purchase = async (path = '/forecast/oslo', actor = retriever, from = gateway) =>
  buy(node.wallet, await from.verify(actor, { path }));
const named = (actor: Actor) => ({ ...signed(actor), headers: { 'X-Nostr-Pubkey': actor.pubkey } });

test('a 402 carries the challenge, and a macaroon bound to the key, the route and the price', async () => {
  const { code, status, headers, amount_sats, payment } = await gateway.verify(retriever);
  const { macaroon, invoice, payment_hash } = payment!;
  expect([code, status, amount_sats]).toEqual(['payment_required', 402, 10]);
  expect(headers).toEqual({
    'WWW-Authenticate': `L402 macaroon="${macaroon}", invoice="${invoice}", version="0", token="${macaroon}"`,
  });
  const { identifier, caveats } = unwrap(macaroonFromBase64(macaroon!));
  expect(Buffer.from(identifier).toString('hex')).toBe(`01${payment_hash}${retriever.pubkey}`);
  expect(caveats.map((caveat) => fromUtf8(caveat.identifier))).toEqual([
    'service = weather',
    'route = * /forecast/:city',
    'capabilities ⊆ weather',
    'max_amount_sat ≤ 10',
    `expires_at < ${payment!.expires_at}`,
    'request_count ≤ 5',
  ]);
  expect(payment!.expires_at).toBeGreaterThanOrEqual(unwrap(readInvoice(invoice!)).expiresAt + 3600);
});

test('a caller who only names its key gets an invoice, but one who would be refused never does', async () => {
  expect((await gateway.decide(named(retriever))).code).toBe('payment_required');
  const before = node.invoices.size;
  const refused = [
    gateway.decide(named(new Actor('stranger'))),
    gateway.verify(retriever, { method: 'POST' }),
    gateway.decide({ ...signed(retriever), headers: {} }),
    gateway.decide({ ...signed(retriever), body: 'changed' }),
  ];
  expect((await Promise.all(refused)).map(({ code }) => code)).toEqual([
    'no_delegation',
    'out_of_scope',
    'signature_missing',
    'signature_invalid',
  ]);
  expect(node.invoices.size).toBe(before);
});

test('a stolen macaroon with its preimage is useless, and trying it costs its owner nothing', async () => {
  const { headers, macaroon, preimage } = await purchase();
  const attempts = [
    gateway.verify(forecaster, { headers }),
    gateway.decide({ ...named(retriever), headers: { ...named(retriever).headers, ...headers } }),
    gateway.decide({ ...named(retriever), headers }),
    gateway.verify(retriever, { headers, path: '/radar' }),
    gateway.decide(signed(retriever, { headers, origin: maps.origin }), { token: 'token-of-maps' }),
    gateway.verify(retriever, { headers, method: 'POST' }),
    gateway.verify(retriever, { headers: { Authorization: credentialHeader(macaroon, '00'.repeat(32)) } }),
    gateway.verify(retriever, {
      headers: { Authorization: credentialHeader(macaroon.slice(0, 40), preimage) },
    }),
  ];
  expect((await Promise.all(attempts)).map(({ code }) => code)).toEqual([
    'pubkey_mismatch',
    'signature_missing',
    'signature_missing',
    'caveat_unsatisfied',
    'caveat_unsatisfied',
    'out_of_scope',
    'preimage_mismatch',
    'token_invalid',
  ]);
  expect(await gateway.verify(retriever, { headers })).toMatchObject({
    code: 'ok',
    payment: { remaining: 4 },
  });
  for (const secret of [macaroon, preimage, TOKEN, ROOT_KEY])
    expect(gateway.logs.join()).not.toContain(secret);
});

describe('request_count', () => {
  test('50 parallel requests on a credential good for 5: exactly 5 pass', async () => {
    const { headers } = await purchase();
    const requests = Array.from({ length: 50 }, () => signed(retriever, { headers }));
    const decisions = await Promise.all(requests.map((request) => gateway.decide(request)));
    expect(tally(decisions.map(({ code }) => code))).toEqual({ ok: 5, caveat_unsatisfied: 45 });
    expect(decisions.find(({ allow }) => !allow)!.headers).toHaveProperty('WWW-Authenticate');
  });

  test('a replay spends nothing, and a request that the count refuses keeps its signature', async () => {
    const credential = await purchase();
    const request = signed(retriever, credential);
    expect([(await gateway.decide(request)).code, (await gateway.decide(request)).code]).toEqual([
      'ok',
      'replayed',
    ]);
    const second = signed(retriever, { headers: narrowed(credential, 'request_count ≤ 1') });
    expect((await gateway.decide(second)).code).toBe('caveat_unsatisfied');
    expect(
      await gateway.decide({ ...second, headers: { ...second.headers, ...credential.headers } }),
    ).toMatchObject({ code: 'ok', payment: { remaining: 3 } });
  });

  test('is one count across all copies, and a holder cannot raise it', async () => {
    const credential = await purchase();
    const copies = Array.from({ length: 8 }, (_, at) =>
      narrowed(credential, `request_count ≤ ${100 + at}`, `expires_at < ${unixNow() + 60 + at}`),
    );
    expect(tally(await Promise.all(copies.map((headers) => gateway.code(retriever, { headers }))))).toEqual({
      ok: 5,
      caveat_unsatisfied: 3,
    });
  });

  test('holds where only the holder has added it', async () => {
    const credential = await purchase('/radar');
    const codes = [];
    for (const headers of [
      credential.headers,
      ...[1, 2].map(() => narrowed(credential, 'request_count ≤ 2')),
    ]) {
      codes.push(await gateway.code(retriever, { path: '/radar', headers }));
    }
    expect(codes).toEqual(['ok', 'ok', 'caveat_unsatisfied']);
  });

  test('is exact across kill -9, and so are used signatures', async () => {
    const state = tempDir();
    const first = await serveProcess(policy, state, node.secrets);
    await first.give(...events);
    const { headers } = await purchase('/forecast/oslo', retriever, first);
    const used = signed(retriever, { headers });
    expect([(await first.decide(used)).code, await first.code(retriever, { headers })]).toEqual(['ok', 'ok']);
    await first.process.stop('SIGKILL');
    const second = await serveProcess(policy, state, node.secrets);
    expect((await second.decide(used)).code).toBe('replayed');
    expect(tally(await Promise.all([1, 2, 3, 4, 5].map(() => second.code(retriever, { headers }))))).toEqual({
      ok: 3,
      caveat_unsatisfied: 2,
    });
  });
});

test('a credential may have 64 caveats', async () => {
  const credential = await purchase();
  const headers = narrowed(
    credential,
    ...Array.from({ length: 57 }, () => 'service = weather'),
    `preimage=${credential.preimage}`,
  );
  expect(await gateway.code(retriever, { headers })).toBe('ok');
});

test('a successor keeps what was paid for, and a predecessor gets nothing of its successor', async () => {
  const payer = new Actor('payer');
  const next = payer.successor();
  await gateway.give(payer.identity, operator.delegate(payer));
  const old = await purchase('/radar', payer);
  await gateway.give(next.identity);
  expect(await gateway.code(next, { path: '/radar', ...old })).toBe('ok');
  expect(
    (await gateway.decide(signed(next, { path: '/radar', ...old }), { route: '/v1/l402/verify' })).code,
  ).toBe('ok');
  expect(await gateway.code(payer, { path: '/radar', ...(await purchase('/radar', next)) })).toBe(
    'pubkey_mismatch',
  );
});

test('root keys rotate without voiding what was paid for', async () => {
  const { headers } = await purchase('/radar');
  const codes = [];
  for (const keys of [`${'77'.repeat(32)}, ${ROOT_KEY}`, '77'.repeat(32), undefined]) {
    const later = await startGateway(policy, { secrets: { MACAROON_ROOT_KEYS: keys } });
    await later.give(...events);
    codes.push(await later.code(retriever, { path: '/radar', headers }));
  }
  expect(codes).toEqual(['ok', 'token_invalid', 'lightning_unavailable']);
});

test('the payment half alone needs no chain', async () => {
  const stranger = new Actor('stranger');
  const credential = await buy(
    node.wallet,
    await gateway.decide(named(stranger), { route: '/v1/l402/challenge' }),
  );
  const half = (actor: Actor) => gateway.decide(signed(actor, credential), { route: '/v1/l402/verify' });
  expect(await half(stranger)).toMatchObject({
    code: 'ok',
    agent: stranger.pubkey,
    payment: { remaining: 4 },
  });
  expect([(await half(retriever)).code, await gateway.code(stranger, credential)]).toEqual([
    'pubkey_mismatch',
    'no_delegation',
  ]);
  expect((await gateway.post('/v1/l402/challenge', { request: named(stranger) }, null)).status).toBe(401);
});

test("challenges are limited, and a stranger cannot use up a key's allowance", async () => {
  const limited = await startGateway(
    { ...policy, limits: { challengesPerMinute: 3 } },
    { secrets: node.secrets },
  );
  await limited.give(...events);
  const overheard = signed(retriever);
  const flood = Array.from({ length: 12 }, (_, at) => (at % 2 ? overheard : named(retriever)));
  expect(
    tally(await Promise.all(flood.map(async (request) => (await limited.decide(request)).code))),
  ).toEqual({ payment_required: 4, rate_limited: 8 });
  const own = [
    await limited.verify(retriever),
    await limited.verify(retriever),
    await limited.verify(retriever),
  ];
  expect(own.map(({ status }) => status)).toEqual([402, 402, 429]);
  expect(await limited.code(retriever, await buy(node.wallet, own[0]))).toBe('ok');
  expect(await limited.code(forecaster)).toBe('payment_required');
});
