import { join } from 'node:path';
import { json } from 'node:stream/consumers';
import { describe, expect, test } from 'vitest';
import { COMPATIBILITY_DATE } from '../../cli/local/package.ts';
import { bundle, GATEWAY, LIGHTNING } from '../../cli/local/workers.ts';
import { listen } from '../../cli/sandbox/loopback.ts';
import { atEnd } from '../support/cleanup.ts';
import { FORECAST, policyFor, startGateway, startStandIn, TOKEN } from '../support/gateway.ts';
import { lightningSuite } from '../support/lightning-suite.ts';
import { ROOT } from '../support/processes.ts';
import { Actor } from '../support/story.ts';

const node = await startStandIn();
const policy = policyFor('any', {}, { routes: [{ ...FORECAST, price: { sats: 10 } }] });
const agent = new Actor('agent');

describe('against the stand-in', () =>
  lightningSuite({
    secrets: node.secrets,
    wallet: node.wallet,
    outage: { begin: () => node.stop(), end: () => node.start() },
  }));

test.each([
  ['hangs', () => {}],
  ['is a login page', (_, response) => response.writeHead(302, { Location: node.url }).end()],
  [
    'answers nonsense',
    (_, response) => response.end('{"r_hash":"AA==","payment_request":"x\\r\\nSet-Cookie: y"}'),
  ],
])('a node that %s gives a 503', async (_, listener) => {
  const broken = atEnd(await listen(listener));
  const gateway = await startGateway(policy, { secrets: { ...node.secrets, LND_URL: broken.url } });
  expect(await gateway.verify(agent)).toMatchObject({ code: 'lightning_unavailable', status: 503 });
  await expect.poll(() => gateway.logs.join()).toContain('"object":"Lightning"');
  expect(gateway.logs.join()).not.toContain(node.invoiceMacaroon);
});

test('Cloudflare Access headers go to the node, and no LND secret to the gateway', async () => {
  const seen = [];
  const tunnel = atEnd(await listen(({ headers }, response) => response.end(String(seen.push(headers)))));
  const secrets = {
    ...node.secrets,
    LND_URL: tunnel.url,
    LND_ACCESS_CLIENT_ID: 'id',
    LND_ACCESS_CLIENT_SECRET: 'secret',
  };
  const gateway = await startGateway(policy, { secrets });
  await gateway.verify(agent);
  expect(seen).toMatchObject([
    {
      'cf-access-client-id': 'id',
      'cf-access-client-secret': 'secret',
      'grpc-metadata-macaroon': node.invoiceMacaroon,
    },
  ]);
  expect(
    Object.keys(await gateway.miniflare.getBindings(GATEWAY)).filter((name) => name.startsWith('LND')),
  ).toEqual([]);
});

test.each([
  [undefined, [true]],
  ['off', [false]],
  ['no', []],
])('with LND_ROUTE_HINTS %s, the node is asked for route hints: %j', async (LND_ROUTE_HINTS, asked) => {
  const seen = [];
  const lnd = atEnd(
    await listen(async (request, response) => response.end(String(seen.push(await json(request))))),
  );
  const gateway = await startGateway(policy, {
    secrets: { ...node.secrets, LND_URL: lnd.url, LND_ROUTE_HINTS },
  });
  await gateway.verify(agent);
  expect(seen.map((body) => body.private)).toEqual(asked);
});

/** The gateway, with a user's worker at /agent that is bound to it and to the lightning worker. */
function withAgentWorker(script: string, secrets: object) {
  const worker = {
    name: 'agent',
    modules: true,
    script,
    compatibilityDate: COMPATIBILITY_DATE,
    serviceBindings: { GATEWAY, NODE: LIGHTNING, PAYER: { name: LIGHTNING, entrypoint: 'Payer' } },
    bindings: { TOKEN },
    routes: ['*/agent'],
  };
  return startGateway(policy, { secrets: { ...node.secrets, ...secrets }, runtime: { workers: [worker] } });
}

test('on Workers, agentFetch pays through Payer, and guard admits the call', async () => {
  const script = await bundle(join(ROOT, 'test/support/agent-worker.ts'));
  const gateway = await withAgentWorker(script, {
    LND_PAY_MACAROON: node.payMacaroon,
    LND_PAY_MAX_SATS: '50',
  });
  expect((await gateway.send('/agent')).json).toEqual({ answer: 'ok: a body', spentSats: 10 });
});

describe('a worker that is bound to the lightning worker', () => {
  const script = `export default { async fetch(request, env) {
    const [binding, method, ...args] = await request.json();
    try { return Response.json(await env[binding][method](...args)); } catch (error) { return Response.json({ thrown: error.message }); }
  } }`;
  async function bound(secrets = {}) {
    const gateway = await withAgentWorker(script, secrets);
    const call = async (...message) => (await gateway.post('/agent', message)).json;
    const invoice = async (sats: number) =>
      (await call('NODE', 'createInvoice', { sats, memo: '', expirySeconds: 60 })).value;
    return { call, invoice };
  }

  test.each([
    {},
    { LND_PAY_MACAROON: node.payMacaroon },
    { LND_PAY_MAX_SATS: '50' },
    { LND_PAY_MACAROON: node.invoiceMacaroon, LND_PAY_MAX_SATS: '50' },
  ])('cannot pay without both a separate macaroon and a cap (%#)', async (secrets) => {
    const { call, invoice } = await bound(secrets);
    const made = await invoice(10);
    expect(await call('PAYER', 'pay', made.invoice, 0)).toEqual({
      status: 'failed',
      reason: expect.stringMatching(/^paying is off/),
    });
    expect(await call('PAYER', 'track', made.paymentHash)).toEqual({
      thrown: expect.stringMatching(/^paying is off/),
    });
  });

  test('pays within the cap, fees included, and only through its own entrypoint', async () => {
    const { call, invoice } = await bound({ LND_PAY_MACAROON: node.payMacaroon, LND_PAY_MAX_SATS: '50' });
    const [cheap, full, dear] = [await invoice(49), await invoice(50), await invoice(51)];
    node.feeMsat = 1000;
    const statuses = await Promise.all(
      [cheap, full, dear].map(async (one) => (await call('PAYER', 'pay', one.invoice, 9000)).status),
    );
    node.feeMsat = 0;
    expect(statuses).toEqual(['succeeded', 'failed', 'failed']);
    expect(await call('PAYER', 'track', cheap.paymentHash)).toMatchObject({
      status: 'succeeded',
      feeMsat: 1000,
    });
    expect(await call('NODE', 'lookupInvoice', cheap.paymentHash)).toMatchObject({
      value: { state: 'SETTLED' },
    });
    expect(await call('NODE', 'status')).toMatchObject({ value: { network: 'regtest' } });
    expect(await call('NODE', 'pay', full.invoice, 0)).toHaveProperty('thrown');
  });
});
