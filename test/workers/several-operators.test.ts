import { expect, test } from 'vitest';
import { encodeChain, type NostrEvent } from '../../shared/index.ts';
import { FORECAST, policyFor, signed, startGateway } from '../support/gateway.ts';
import { Actor, story } from '../support/story.ts';

const showing = (...events: NostrEvent[]) => ({ headers: { 'X-Nostr-Chain': encodeChain(events) } });

test.each([0, 60])(
  'a caller that shows only its identity keeps its authority, with cacheSeconds %i',
  async (cacheSeconds) => {
    const [{ operator, retriever, events }, other] = [story(), new Actor('other')];
    const gateway = await startGateway(policyFor([other, operator], { cacheSeconds }));
    await gateway.give(...events);
    for (const caller of [retriever, operator, retriever])
      expect(await gateway.code(caller, showing(caller.identity))).toBe('ok');
  },
);

test('a last hop shown alone reaches its own Mirror, though other operators have named its signer too', async () => {
  const { operator, forecaster, retriever, root, leaf } = story();
  const [before, after] = [new Actor('before'), new Actor('after')];
  const gateway = await startGateway(policyFor([before, operator, after]));
  for (const other of [before, after]) await gateway.give(other.identity, other.delegate(forecaster));
  await gateway.give(operator.identity, root);
  const decision = await gateway.decide(signed(retriever, showing(leaf)), { evidence: true });
  expect(decision).toMatchObject({ code: 'ok', operator: operator.pubkey });
  expect((await gateway.post('/v1/verify/chain', decision.evidence, null)).json.code).toBe('ok');
});

test('the payment half refuses a retired key, whichever operator its caller names', async () => {
  const [{ operator, retriever, events }, other] = [story(), new Actor('other')];
  const routes = [{ ...FORECAST, price: { sats: 10 } }];
  const gateway = await startGateway(policyFor([other, operator], {}, { routes }));
  await gateway.give(...events, other.identity);
  // Sent along with a request, the rotation does not reach the guests' Mirrors.
  const successor = retriever.successor({ gracePeriod: 0 });
  await gateway.code(successor, showing(successor.identity));
  const hinted = { headers: { 'X-Nostr-Operator': other.pubkey } };
  const otherChain = showing(other.identity, other.delegate(retriever, { issuedAt: 1, expiresAt: 2 }));
  const codes: string[] = [];
  for (const ask of [{}, hinted, otherChain])
    codes.push((await gateway.decide(signed(retriever, ask), { route: '/v1/l402/verify' })).code);
  expect(codes).toEqual(['key_retired', 'key_retired', 'key_retired']);
});
