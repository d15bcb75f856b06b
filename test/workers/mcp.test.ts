import { deflateSync, gzipSync } from 'node:zlib';
import { Client, StreamableHTTPClientTransport } from '@modelcontextprotocol/client';
import { expect, test } from 'vitest';
import { agentFetch } from '../../shared/index.ts';
import { atEnd } from '../support/cleanup.ts';
import { signed, startProxy, startStandIn } from '../support/gateway.ts';
import { mcpServer } from '../support/mcp-server.ts';
import { story } from '../support/story.ts';
import { exchangeAs } from '../support/wire.ts';

const node = await startStandIn();
const { operator, retriever, events } = story();
const tools = {
  forecast: { capability: 'weather', action: 'read' },
  radar: { capability: 'weather', action: 'read', price: { sats: 10 } },
  invoices: { capability: 'billing', action: 'read' },
};
const calls: string[] = [];
const gateway = await startProxy(
  [operator],
  mcpServer(calls),
  { routes: [{ path: '/mcp', capability: 'weather', mcp: { tools } }] },
  node.secrets,
);
await gateway.give(...events);

test.each([
  ['2025-11-25', {}],
  ['2026-07-28', { versionNegotiation: { mode: 'auto' } }],
])(
  'the official client, on revision %s: one tool allowed, one denied, one paid',
  async (revision, options) => {
    const fetch = agentFetch({
      secretKey: retriever.secretKey,
      wallet: node.wallet,
      network: 'regtest',
      budget: { perCallSats: 20, totalSats: 20 },
    });
    const client = new Client({ name: 'retriever', version: '1.0.0' }, options);
    await client.connect(new StreamableHTTPClientTransport(new URL(`${gateway.url}/mcp`), { fetch }));
    atEnd({ stop: () => client.close() });
    expect(client.getNegotiatedProtocolVersion()).toBe(revision);
    calls.length = 0;

    expect((await client.listTools()).tools.map(({ name }) => name)).toEqual(['forecast', 'radar']);
    expect(await client.callTool({ name: 'forecast' })).toMatchObject({
      content: [{ text: 'forecast ran' }],
    });
    await expect(client.callTool({ name: 'invoices' })).rejects.toThrow(/out_of_scope/);
    await expect(client.callTool({ name: 'unlisted' })).rejects.toThrow(/no_route/);
    for (const _ of [1, 2]) await client.callTool({ name: 'radar' });
    expect([calls, fetch.spentSats]).toEqual([['forecast', 'radar', 'radar'], 10]);
  },
);

const message = (params: string, method = '"method":"tools/call"') =>
  `{"jsonrpc":"2.0","id":1,${method},"params":${params}}`;
const allowed = message('{"name":"forecast"}');

test.each([
  ['a batch', `[${allowed},${message('{"name":"invoices"}')}]`, {}],
  ['a repeated name', message('{"name":"invoices","name":"forecast"}'), {}],
  ['a repeated name, escaped', message('{"name":"invoices","n\\u0061me":"forecast"}'), {}],
  ['a name in another case', message('{"name":"forecast","Name":"invoices"}'), {}],
  ['a repeated method', message('{"name":"invoices"}', '"method":"tools/call","method":"ping"'), {}],
  ['a method in another case', message('{"name":"invoices"}', '"Method":"tools/call"'), {}],
  ['a second message', allowed + message('{"name":"invoices"}'), {}],
  ['a name that every object has', message('{"name":"constructor"}'), {}],
  ['a method that the policy does not list', message('{"uri":"file:///x"}', '"method":"resources/read"'), {}],
  [
    'headers that name an allowed tool',
    message('{"name":"invoices"}'),
    { 'Mcp-Method': 'tools/call', 'Mcp-Name': 'forecast' },
  ],
  ['headers that name another tool', allowed, { 'Mcp-Name': 'invoices' }],
  ['another charset', allowed, { 'Content-Type': 'application/json; charset=utf-7' }],
])('%s does not slip through', async (_, body, more) => {
  const { headers } = signed(retriever, {
    method: 'POST',
    origin: gateway.url,
    path: '/mcp',
    body,
    headers: more,
  });
  expect(await gateway.send('/mcp', { method: 'POST', headers, body })).toMatchObject({
    status: 403,
    json: { code: 'no_route' },
  });
});

test('through /v1/verify, a listing names the tools, and a hash is not enough', async () => {
  const { body, ...request } = signed(retriever, {
    method: 'POST',
    origin: gateway.url,
    path: '/mcp',
    body: message('{}', '"method":"tools/list"'),
  });
  expect((await gateway.decide({ ...request, bodySha256: 'ab'.repeat(32) })).code).toBe('no_route');
  expect(await gateway.decide({ ...request, body })).toMatchObject({
    code: 'ok',
    tools: ['forecast', 'radar'],
  });
});

test('a list that comes compressed though no encoding was asked for is cut down, or not passed at all', async () => {
  const list = JSON.stringify({ result: { tools: [{ name: 'forecast' }, { name: 'unlisted' }] } });
  const encoded = { gzip: gzipSync(list), deflate: deflateSync(list) };
  const compressing = await startProxy(
    'any',
    ({ url }, response) => {
      const encoding = url!.split('?')[1];
      response.writeHead(200, { 'Content-Encoding': encoding }).end(encoded[encoding]);
    },
    { routes: [{ path: '/mcp', capability: 'weather', mcp: { tools } }] },
  );
  const ask = (path: string) =>
    compressing.send(
      path,
      signed(retriever, {
        method: 'POST',
        origin: compressing.url,
        path,
        body: message('{}', '"method":"tools/list"'),
      }),
    );
  expect((await ask('/mcp?gzip')).json).toEqual({ result: { tools: [{ name: 'forecast' }] } });
  expect((await ask('/mcp?deflate')).status).toBe(502);
});

test('only the tools are taken from a list, and one that cannot be read does not pass', async () => {
  let written: [type: string | undefined, body: string | Buffer];
  const proxy = await startProxy(
    'any',
    (_, response) =>
      response.writeHead(200, written[0] ? { 'Content-Type': written[0] } : {}).end(written[1]),
    { routes: [{ path: '/mcp', capability: 'weather', mcp: { tools } }] },
  );
  let id = 0;
  const through = (...answer: typeof written) => {
    written = answer;
    const body = `{"jsonrpc":"2.0","id":${++id},"method":"tools/list"}`;
    return exchangeAs(retriever, proxy, { method: 'POST', path: '/mcp', body }).whole();
  };
  const list = (more: string) =>
    `{"id":9007199254740993,"result":{"tools":[{"name":"forecast","bounds":[1.0,9223372036854775807,1e999]}${more}]}}`;
  const [whole, loose] = [list(',{"name":"unlisted"}'), list(',{"name":"unlisted","maximum":Infinity}')];
  expect((await through('application/json', whole)).body.toString()).toBe(list(''));
  expect((await through('text/event-stream', `data: ${whole}\n\n`)).body.toString()).toBe(
    `data: ${list('')}\n\n`,
  );
  expect((await through('application/json', loose)).status).toBe(502);
  const broken = await through('text/event-stream', `data: ${loose}\n\n`);
  expect([broken.ending, broken.body.length]).toEqual(['broken', 0]);

  const page = Buffer.from('Zugriff f\xfcr Sie gesperrt', 'latin1');
  const passed = await through(undefined, page);
  expect([passed.body, passed.headers['content-type']]).toEqual([page, undefined]);
});
