import { Client, StreamableHTTPClientTransport } from '@modelcontextprotocol/client';
import {
  createMcpHandler,
  McpServer,
  WebStandardStreamableHTTPServerTransport,
} from '@modelcontextprotocol/server';
import { describe, expect, test } from 'vitest';
import { listen } from '../../cli/sandbox/loopback.ts';
import { agentFetch } from '../../shared/index.ts';
import { atEnd, tempDir } from '../support/cleanup.ts';
import { buy, ORIGIN, policyFor, startGateway, startStandIn } from '../support/gateway.ts';
import { fromFetch } from '../support/mcp-server.ts';
import { Actor, story } from '../support/story.ts';
import { exchange, type Sent, signedBy } from '../support/wire.ts';

const node = await startStandIn();
const { operator, forecaster, retriever, events } = story();

const slowCalls: AbortSignal[] = [];
function weatherServer() {
  const server = new McpServer({ name: 'weather', version: '1.0.0' });
  for (const name of ['forecast', 'radar'])
    server.registerTool(name, {}, () => ({ content: [{ type: 'text', text: name }] }));
  server.registerTool('slow', {}, ({ mcpReq }) => new Promise<never>(() => slowCalls.push(mcpReq.signal)));
  return server;
}

/** The official SDK: with sessions at /mcp, and without at /stateless. */
const sessions = new Map<string, WebStandardStreamableHTTPServerTransport>();
const stateless = createMcpHandler(weatherServer);
const seen: Headers[] = [];
const upstream = atEnd(
  await listen(
    fromFetch(async (request) => {
      seen.push(request.headers);
      if (request.url.endsWith('/stateless')) return stateless.fetch(request);
      const id = request.headers.get('mcp-session-id');
      if (id) return sessions.get(id)?.handleRequest(request) ?? new Response('gone', { status: 404 });
      const transport = new WebStandardStreamableHTTPServerTransport({
        sessionIdGenerator: () => `own.${sessions.size}`,
        onsessioninitialized: (made) => void sessions.set(made, transport),
      });
      await weatherServer().connect(transport);
      return transport.handleRequest(request);
    }),
  ),
);

const read = { capability: 'weather', action: 'read' };
const tools = { forecast: read, slow: read, radar: { ...read, price: { sats: 1, requests: 1 } } };
const routes = [
  { path: '/mcp', ...read, mcp: { tools } },
  { path: '/stateless', ...read, mcp: { tools } },
  { path: '/subscribable', ...read, mcp: { tools, methods: ['resources/subscribe'] } },
  { path: '/extended', ...read, mcp: { tools, methods: ['subscriptions/listen'] } },
  { path: '/plain', ...read },
];
const maps = {
  origin: 'https://maps.example.com',
  upstream: upstream.url,
  operators: 'any' as const,
  routes,
};
const policy = policyFor([operator], { services: { maps } }, { upstream: upstream.url, routes });
const stateDir = tempDir();
let gateway = await startGateway(policy, { secrets: node.secrets, stateDir });
await gateway.give(...events);

function rpc(
  actor: Actor,
  id: string | undefined,
  method: string,
  params = {},
  more: Partial<Sent> = {},
  origin = ORIGIN,
) {
  const body = /^[A-Z]+$/.test(method)
    ? undefined
    : JSON.stringify({ jsonrpc: '2.0', id: 1, method, params });
  const headers = {
    Host: new URL(origin).host,
    Accept: 'application/json, text/event-stream',
    'Content-Type': 'application/json',
    ...(id && { 'Mcp-Session-Id': id }),
    ...more.headers,
  };
  return exchange(
    gateway.url,
    signedBy(actor, origin, { method: body ? 'POST' : method, path: '/mcp', body, ...more, headers }),
  );
}
const statusOf = async (call) => (await call.head).statusCode;

async function initialize(actor: Actor) {
  const params = { protocolVersion: '2025-11-25', capabilities: {}, clientInfo: { name: 'a', version: '1' } };
  return (await rpc(actor, undefined, 'initialize', params).whole()).headers['mcp-session-id'] as string;
}

async function connect(actor: Actor, path: string, options = {}) {
  const send = (url: string, init) => {
    const headers = new Headers(init.headers);
    headers.set('X-Forwarded-Host', new URL(ORIGIN).host);
    return fetch(url.replace(ORIGIN, gateway.url), { ...init, headers });
  };
  const transport = new StreamableHTTPClientTransport(new URL(ORIGIN + path), {
    fetch: agentFetch({ secretKey: actor.secretKey, fetch: send }),
  });
  const client = new Client({ name: 'agent', version: '1.0.0' }, options);
  await client.connect(transport);
  atEnd({ stop: () => client.close() });
  return { client, transport };
}

describe('a session belongs to the lineage that opened it', () => {
  test('the official client keeps one, and the upstream sees its own id', async () => {
    const { client, transport } = await connect(retriever, '/mcp');
    expect(await client.callTool({ name: 'forecast' })).toMatchObject({ content: [{ text: 'forecast' }] });
    const own = [...sessions.keys()].at(-1);
    expect([seen.at(-1)!.get('mcp-session-id'), transport.sessionId === own]).toEqual([own, false]);
    const id = transport.sessionId;
    await transport.terminateSession();
    expect(await statusOf(rpc(retriever, id, 'ping'))).toBe(404);
  });

  test('another agent gets a 404 for it in any form, and the upstream hears nothing', async () => {
    const [id, others] = [await initialize(retriever), await initialize(forecaster)];
    const own = id.slice(id.indexOf('own.'));
    const heard = seen.length;
    for (const shown of [id, own, others.replace(/own\..*/, own), `${others}, ${id}`]) {
      for (const method of ['ping', 'GET', 'DELETE']) {
        const { status, body } = await rpc(forecaster, shown, method).whole();
        expect([status, JSON.parse(body.toString()).code]).toEqual([404, 'unknown_session']);
      }
    }
    expect(await statusOf(rpc(forecaster, id, 'GET', {}, { path: '/plain' }))).toBe(404);
    expect(await statusOf(rpc(retriever, id, 'ping', {}, {}, maps.origin))).toBe(404);
    expect(seen).toHaveLength(heard);

    await rpc(forecaster, undefined, 'ping', {}, { headers: { Mcp_Session_Id: own } }).whole();
    expect(seen.at(-1)!.has('mcp_session_id')).toBe(false);
    expect(await rpc(retriever, id, 'ping').whole()).toMatchObject({
      status: 200,
      headers: { 'mcp-session-id': id },
    });
  });

  test('a wrong id is refused before an invoice is made or a request is spent', async () => {
    const id = await initialize(forecaster);
    const radar = (shown: string, headers = {}) =>
      rpc(forecaster, shown, 'tools/call', { name: 'radar' }, { headers }).whole();
    expect((await radar('wrong')).status).toBe(404);
    const { headers } = await buy(node.wallet, JSON.parse((await radar(id)).body.toString()));
    expect([(await radar('wrong', headers)).status, (await radar(id, headers)).status]).toEqual([404, 200]);
  });

  test('a successor keeps it, and a stranger who claims the opener as its predecessor does not', async () => {
    const first = new Actor('first');
    const [second, stranger] = [
      first.successor({ gracePeriod: 0 }),
      new Actor('first', { prevKey: first.pubkey }),
    ];
    await gateway.give(
      first.identity,
      operator.delegate(first),
      operator.delegate(stranger),
      stranger.identity,
    );
    const id = await initialize(first);
    await gateway.give(second.identity);
    expect(await rpc(second, id, 'ping').whole()).toMatchObject({
      status: 200,
      headers: { 'mcp-session-id': id },
    });
    expect([await statusOf(rpc(stranger, id, 'ping')), await statusOf(rpc(first, id, 'ping'))]).toEqual([
      404, 403,
    ]);
  });
});

test('a client that hangs up on its stream can open it again', async () => {
  const id = await initialize(retriever);
  const stream = rpc(retriever, id, 'GET');
  expect([await statusOf(stream), await statusOf(rpc(retriever, id, 'GET'))]).toEqual([200, 409]);
  stream.stop();
  await expect.poll(() => statusOf(rpc(retriever, id, 'GET'))).toBe(200);
});

test("a revocation ends a session's stream, on the server too", async () => {
  const agent = new Actor('agent');
  const delegation = operator.delegate(agent);
  await gateway.give(delegation);
  const id = await initialize(agent);
  const stream = rpc(agent, id, 'GET');
  await stream.head;
  await gateway.give(operator.revoke(delegation));
  expect([await stream.end, stream.text()]).toEqual(['complete', expect.stringMatching(/ended: revoked/)]);
  await gateway.give(operator.delegate(agent, { capabilities: ['weather', 'geo'] }));
  await expect.poll(() => statusOf(rpc(agent, id, 'GET'))).toBe(200);
});

test('the official client gives up on a slow tool, and the tool is told', async () => {
  const { client } = await connect(retriever, '/stateless', { versionNegotiation: { mode: 'auto' } });
  const giveUp = new AbortController();
  const called = client.callTool({ name: 'slow' }, { signal: giveUp.signal }).catch(() => 'given up');
  await expect.poll(() => slowCalls.length).toBe(1);
  giveUp.abort();
  expect(await called).toBe('given up');
  await expect.poll(() => slowCalls[0].aborted).toBe(true);
});

const uris = ['file:///secret'];
test.each([
  ['/mcp', { notifications: { toolsListChanged: true, resourceSubscriptions: [] }, _meta: {} }, 'ok'],
  ['/mcp', { notifications: { resourceSubscriptions: uris } }, 'no_route'],
  ['/mcp', { notifications: { resourceSubscriptions: uris[0] } }, 'no_route'],
  ['/mcp', { notifications: [{ resourceSubscriptions: uris }] }, 'no_route'],
  ['/mcp', { resourceSubscriptions: uris }, 'no_route'],
  ['/mcp', { notifications: { taskIds: ['1'] } }, 'no_route'],
  ['/extended', { notifications: { taskIds: ['1'] } }, 'ok'],
  ['/extended', { notifications: { resourceSubscriptions: [], Resourceſubscriptions: uris } }, 'no_route'],
  ['/extended', { Notifications: { resourceSubscriptions: uris } }, 'no_route'],
  ['/subscribable', { notifications: { resourceSubscriptions: uris } }, 'ok'],
])('subscriptions/listen on %s with %j is %s', async (path, params, code) => {
  const body = JSON.stringify({ jsonrpc: '2.0', id: 1, method: 'subscriptions/listen', params });
  expect(await gateway.code(retriever, { method: 'POST', path, body })).toBe(code);
});

test('a session outlasts a restart of the gateway', async () => {
  const id = await initialize(retriever);
  await gateway.stop();
  gateway = await startGateway(policy, { stateDir });
  expect(await statusOf(rpc(retriever, id, 'ping'))).toBe(200);
});
