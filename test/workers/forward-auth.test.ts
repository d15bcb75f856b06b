import { expect, test } from 'vitest';
import { sendRaw } from '../support/echo.ts';
import { FORECAST, ORIGIN, policyFor, signed, startGateway, TOKEN } from '../support/gateway.ts';
import { story } from '../support/story.ts';

const { operator, forecaster, events } = story();
const maps = { origin: ORIGIN, operators: [operator.pubkey], routes: [FORECAST], forwardsBody: true };
const gateway = await startGateway(policyFor([operator], { services: { maps } }));
await gateway.give(...events);

const forwarded = (method: string, token = TOKEN, body = '') => ({
  ...signed(forecaster, { method, body }).headers,
  'X-Service-Token': token,
  'X-Forwarded-Method': method,
  'X-Forwarded-Uri': '/forecast/oslo',
});

test("an allowed request is a 200 with the agent's headers", async () => {
  const { status, headers } = await fetch(`${gateway.url}/v1/auth`, { headers: forwarded('GET') });
  expect([status, headers.get('x-agent-pubkey'), headers.get('x-agent-operator')]).toEqual([
    200,
    forecaster.pubkey,
    operator.pubkey,
  ]);
});

test('a write is refused unless the service says that its proxy sends the body', async () => {
  const send = (token: string, body: string) =>
    sendRaw(gateway.url, '/v1/auth', { method: 'POST', headers: forwarded('POST', token, 'data'), body });
  expect([
    await send(TOKEN, 'data'),
    await send('token-of-maps', 'data'),
    await send('token-of-maps', ''),
  ]).toEqual([403, 200, 401]);
});

test("with the path appended, as by Envoy, the agent's own X-Forwarded-Uri counts for nothing", async () => {
  const send = (path: string) => sendRaw(gateway.url, `/v1/auth${path}`, { headers: forwarded('GET') });
  expect([
    await send('/forecast/oslo'),
    await send('/admin'),
    await send('/'),
    await send('/../health'),
  ]).toEqual([200, 403, 403, 400]);
});

test('a proxy that is set up wrongly allows nothing', async () => {
  const { 'X-Forwarded-Uri': _, ...partial } = forwarded('GET');
  const statuses = [{}, forwarded('GET', 'wrong'), partial].map((headers) =>
    sendRaw(gateway.url, '/v1/auth', { headers }),
  );
  expect(await Promise.all(statuses)).toEqual([401, 401, 400]);
});

test('whatever the proxy, a header that would mislead the service is refused', async () => {
  const send = (more: object) =>
    sendRaw(gateway.url, '/v1/auth', { headers: { ...forwarded('GET'), ...more } });
  const misleading = [
    { X_Agent_Pubkey: 'forged' },
    { 'X-Agent.Trust': '1' },
    { 'X-HTTP-Method-Override': 'DELETE' },
    { X_Method_Override: 'GET, DELETE' },
    { 'X-Original-URL': '/admin' },
    { 'X-Rewrite-URL': `${ORIGIN}/forecast/oslo?all` },
    { 'X-Agent-Admin': 'yes', 'X-Refuse-Agent-Headers': '1' },
  ];
  const harmless = [
    { 'X-Agent-Pubkey': 'overwritten by the proxy' },
    { 'X-HTTP-Method-Override': 'get' },
    { 'X-Original-URL': `${ORIGIN}/forecast/oslo` },
  ];
  expect(await Promise.all(misleading.map(send))).toEqual(misleading.map(() => 403));
  expect(await Promise.all(harmless.map(send))).toEqual(harmless.map(() => 200));
});
