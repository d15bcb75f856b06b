import { expect, test } from 'vitest';
import { listen } from '../../cli/sandbox/loopback.ts';
import { agentFetch } from '../../shared/index.ts';
import { atEnd } from '../support/cleanup.ts';
import { narrowed } from '../support/credentials.ts';
import { buy, policyFor, startGateway, startStandIn } from '../support/gateway.ts';
import { Actor, tally } from '../support/story.ts';
import { exchange, type Sent, signedBy } from '../support/wire.ts';

const node = await startStandIn();
const agent = new Actor('agent');
const origin = 'https://weather.example.com';
const weather = { capability: 'weather' };
const routes = [
  { path: '/once', ...weather, price: { sats: 5, requests: 1 }, bearer: true },
  { path: '/thrice', ...weather, price: { sats: 5, requests: 3 } },
  { path: '/period', ...weather, price: { sats: 5 } },
];

function answer({ headers }, response) {
  const wanted = headers['x-answer'] ?? '200';
  if (wanted === 'drop') return response.destroy();
  if (wanted === 'garbage') return response.socket.end('not HTTP\r\n\r\n');
  if (wanted === 'half') return response.writeHead(200).write('part', () => response.destroy());
  response.writeHead(Number(wanted)).end('from the upstream');
}
const upstream = atEnd(await listen(answer));
const start = (url: string) =>
  startGateway(
    policyFor('any', { limits: { challengesPerMinute: 1000 } }, { upstream: url, routes, maxBodyBytes: 100 }),
    { secrets: node.secrets },
  );
const gateway = await start(upstream.url);

const paid = async (path: string) => buy(node.wallet, await gateway.verify(agent, { path }));
const send = (sent: Sent) => exchange(gateway.url, sent).whole();
const ask = (path: string, headers, wanted = '200', method = 'GET') =>
  send(signedBy(agent, origin, { method, path, headers: { ...headers, 'X-Answer': wanted } }));

test.each([
  ['drop', 502],
  ['garbage', 502],
  ['502', 502],
  ['503', 503],
  ['504', 504],
  ['529', 529],
  ...['520', '521', '522', '523', '524', '525', '526', '530', '999'].map((status) => [status, 502]),
])('an upstream that gives %s is a %i, and the request is given back once', async (wanted, status) => {
  const { headers } = await paid('/once');
  const answers = [await ask('/once', headers, wanted), await ask('/once', headers, wanted, 'POST')];
  answers.push(await ask('/once', headers), await ask('/once', headers));
  expect(answers.map((one) => one.status)).toEqual([status, status, 200, 402]);
  expect(answers[0].body.toString()).toMatch(
    wanted === String(status) ? 'from the upstream' : 'is not answering',
  );
});

test.each(['204', '302', '400', '404', '429', '500', '501', 'half'])(
  'an answer of %s was served',
  async (wanted) => {
    const { headers } = await paid('/once');
    await ask('/once', headers, wanted);
    expect((await ask('/once', headers)).status).toBe(402);
  },
);

test('failures in parallel never make more requests than were bought', async () => {
  const { headers } = await paid('/thrice');
  const mixed = await Promise.all(
    Array.from({ length: 24 }, (_, at) => ask('/thrice', headers, at % 8 === 7 ? '200' : '503')),
  );
  for (const _ of [1, 2, 3, 4]) mixed.push(await ask('/thrice', headers));
  expect(tally(mixed.map(({ status }) => String(status)))[200]).toBe(3);
});

test('the signature of a request that was given back stays used', async () => {
  const { headers } = await paid('/once');
  const sent = signedBy(agent, origin, {
    method: 'POST',
    path: '/once',
    headers: { ...headers, 'X-Answer': '504' },
  });
  expect([(await send(sent)).status, JSON.parse((await send(sent)).body.toString()).code]).toEqual([
    504,
    'replayed',
  ]);
});

test('a failure does not count against a limit that the holder adds later', async () => {
  const credential = await paid('/period');
  await ask('/period', credential.headers, '503');
  const limited = narrowed(credential, 'request_count ≤ 1');
  expect([(await ask('/period', limited)).status, (await ask('/period', limited)).status]).toEqual([
    200, 402,
  ]);
});

test('a bearer is given back a failure, and pays nothing for a body that is refused', async () => {
  const { headers } = await buy(node.wallet, (await gateway.send('/once')).json);
  const post = (body: string, wanted = '200') =>
    send({ method: 'POST', path: '/once', headers: { ...headers, 'X-Answer': wanted }, body, chunked: true });
  const answers = [await post('x'.repeat(101)), await post('x', '503'), await post('x'), await post('x')];
  expect(answers.map(({ status }) => status)).toEqual([413, 503, 200, 402]);
});

test('agentFetch pays once for a call that it has to repeat while the upstream is down', async () => {
  const down = await listen(answer);
  await down.stop();
  const { url } = await start(down.url);
  const call = agentFetch({
    secretKey: agent.secretKey,
    wallet: node.wallet,
    network: 'regtest',
    budget: { perCallSats: 20, totalSats: 100 },
    fetch: (asked, init) => fetch(asked.replace(origin, url), init),
  });
  const statuses = [(await call(`${origin}/once`)).status, (await call(`${origin}/once`)).status];
  atEnd(await listen(answer, down.port));
  expect([...statuses, (await call(`${origin}/once`)).status, call.spentSats]).toEqual([502, 502, 200, 5]);
});
