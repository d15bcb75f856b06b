import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { buildSync } from 'esbuild';
import { chromium } from 'playwright-core';
import { expect, test } from 'vitest';
import { listen } from '../../cli/sandbox/loopback.ts';
import { unixNow } from '../../shared/index.ts';
import { atEnd, tempDir } from '../support/cleanup.ts';
import { echo } from '../support/echo.ts';
import {
  policyFor,
  publish,
  startGateway,
  startProxy,
  startRelay,
  startStandIn,
} from '../support/gateway.ts';
import { onPath, ROOT } from '../support/processes.ts';
import { Actor, NEED, story } from '../support/story.ts';

const { operator, forecaster, retriever, root, leaf, events } = story();
const [scraper, intern, reviewer] = ['scraper', 'intern', 'reviewer'].map(
  (name) => new Actor(name, { capabilities: ['geo'] }),
);
const next = forecaster.successor({ endpoints: { mcp: 'https://forecast.example.com/mcp' } });
const [revoked, expired] = [
  operator.delegate(scraper),
  operator.delegate(intern, { issuedAt: unixNow() - 90, expiresAt: unixNow() - 9 }),
];
const MARKUP = '<img src=x onerror="window.ran=1">';
const evil = new Actor('evil', {
  name: MARKUP,
  description: '<script>window.ran=1</script>',
  capabilities: ['radar'],
  endpoints: { [MARKUP]: 'javascript:window.ran=1' },
});
const attestations = [
  operator.attest(next, 0.9),
  operator.attest(reviewer, 0.8),
  next.attest(retriever, 0.9),
  reviewer.attest(retriever, 0.6),
  reviewer.attest(next, 0.7),
];

const [relay, down] = [
  await startRelay([
    ...events,
    ...[next, scraper, intern, evil].map(({ identity }) => identity),
    revoked,
    expired,
    ...attestations,
  ]),
  await startRelay(),
];
await down.stop();
const gateway = await startGateway(policyFor([operator], { relays: [relay.url, down.url] }));
await gateway.verify(scraper);
await publish(relay, operator.revoke(revoked), next.reissue(leaf));

const args = [
  '--disable-background-networking',
  '--disable-component-update',
  '--disable-sync',
  '--disable-quic',
  '--no-first-run',
  '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1',
];
const browser = await chromium.launch({ executablePath: onPath('chromium'), args });
atEnd({ stop: () => browser.close() });
const shots = process.env.SCREENSHOTS ?? tempDir();
mkdirSync(shots, { recursive: true });

async function open(width = 1280, height = 800) {
  const page = await browser.newPage({ viewport: { width, height } });
  const trouble: string[] = [];
  page.on('pageerror', ({ message }) => trouble.push(message));
  page.on('console', (message) => message.type() === 'error' && trouble.push(message.text()));
  page.on('request', (request) => request.url().startsWith(gateway.url) || trouble.push(request.url()));
  const response = await page.goto(gateway.url);
  const text = (section: string) => expect.poll(() => page.locator(`#${section} .result`).innerText());
  await text('delegations').toContain('Relays');

  async function tour() {
    await page.getByLabel('Search for').fill('weather');
    await page.getByRole('button', { name: 'Find' }).click();
    await page.getByRole('button', { name: 'Trust 0.298' }).click();
    const wide = forecaster.delegate(retriever, { under: root, capabilities: ['billing'] });
    await page
      .getByLabel('A list of events')
      .fill(JSON.stringify({ events: [operator.identity, root, wide], agent: retriever.pubkey, need: NEED }));
    await page.getByRole('button', { name: 'Explain' }).click();
    await text('verify').toContain('Hop 2:');
    await text('trust').toContain('Bounded');
  }
  return { page, response: response!, trouble, text, tour };
}

test('it shows the tree, the relays, ranked agents, trust paths and a verdict, and loads nothing from elsewhere', async () => {
  const { page, response, trouble, text, tour } = await open();
  await tour();
  expect(response.headers()['content-security-policy']).toMatch(/^default-src 'none'; script-src 'self';/);
  for (const line of [
    /active forecaster \w+ rotated to/,
    /revoked scraper/,
    /expired intern/,
    /live ws:/,
    /down ws:.* could not connect/,
  ])
    await text('delegations').toMatch(line);
  expect(await page.locator('.tree li li strong').allInnerTexts()).toEqual(['retriever']);
  expect(await page.locator('#agents strong').allInnerTexts()).toEqual([
    'operator',
    'forecaster',
    'retriever',
  ]);
  expect([
    await page.locator('#trust rect').count(),
    await page.locator('#trust path').count(),
    await page.locator('#trust path.counted').count(),
  ]).toEqual([4, 5, 4]);
  await text('verify').toMatch(/^capability_widened Hop 2 [^]*ok Hop 1: [^]*capability_widened Hop 2: /);
  expect(trouble).toEqual([]);
  await page.screenshot({ path: join(shots, 'console.png'), fullPage: true });
});

test('by keyboard alone, a hostile name and a javascript: endpoint stay text', async () => {
  const { page, trouble, text } = await open();
  for (
    let presses = 0;
    presses < 20 && (await page.locator('input[name=value]:focus').count()) === 0;
    presses++
  )
    await page.keyboard.press('Tab');
  await page.keyboard.type('radar\n');
  await text('agents').toContain(`${MARKUP} javascript:window.ran=1`);
  await text('agents').toContain('<script>window.ran=1</script>');
  expect([
    await page.locator('#agents :is(img, script, a)').count(),
    await page.evaluate('window.ran'),
    trouble,
  ]).toEqual([0, undefined, []]);
  await page.keyboard.press('Tab');
  await page.keyboard.press('Tab');
  await page.keyboard.press('Tab');
  await page.keyboard.press('Enter');
  await text('trust').toContain('No path of attestations');
});

test('on a phone nothing runs off the screen, and an error is shown in words', async () => {
  const { page, text, tour } = await open(360, 720);
  await tour();
  expect(await page.evaluate('document.documentElement.scrollWidth')).toBe(360);
  await page.screenshot({ path: join(shots, 'phone.png'), fullPage: true });
  await page.getByLabel('A list of events').fill('[1,\n,]');
  await page.getByRole('button', { name: 'Explain' }).click();
  await text('verify').toMatch(/^line 2/);
});

async function pageWithLibrary() {
  const [{ text }] = buildSync({
    entryPoints: [join(ROOT, 'shared/index.ts')],
    bundle: true,
    write: false,
    globalName: 'nostrAgent',
  }).outputFiles;
  const site = atEnd(
    await listen(({ url }, response) =>
      response
        .writeHead(200, { 'Content-Type': 'text/html; charset=utf-8' })
        .end(url === '/' ? '<script src="/library.js"></script>' : text),
    ),
  );
  const page = await browser.newPage();
  await page.goto(site.url);
  return page;
}

test('the library runs in a browser: it verifies, and discovers over WebSocket', async () => {
  const page = await pageWithLibrary();
  const input = { events, agent: retriever.pubkey, operators: [operator.pubkey], need: NEED };
  expect(await page.evaluate(`nostrAgent.verifyChain(${JSON.stringify(input)}).code`)).toBe('ok');
  expect(
    await page.evaluate(`nostrAgent.discover({ d: 'retriever' }, { relays: ['${relay.url}'] })`),
  ).toMatchObject({ agents: [{ operatorVerified: true }] });
});

test('a page on another origin calls a proxied route: it reads refusals, pays a 402, and reads the answer', async () => {
  const node = await startStandIn();
  const routes = [{ method: 'PUT', path: '/paid', capability: 'weather', price: { sats: 10 } }];
  const { url } = await startProxy('any', echo, { routes, maxBodyBytes: 10 }, node.secrets);
  const page = await pageWithLibrary();
  await page.exposeFunction('pay', (invoice, maxFee) => node.wallet.pay(invoice, maxFee));
  await page.exposeFunction('track', (hash) => node.wallet.track(hash));
  const seen = await page.evaluate(`(async () => {
    const secretKey = nostrAgent.generateSecretKey();
    const budget = { perCallSats: 20, totalSats: 20 };
    const poor = nostrAgent.agentFetch({ secretKey });
    const rich = nostrAgent.agentFetch({ secretKey, wallet: { pay, track }, budget, network: 'regtest' });
    const put = (send, path, body = 'hi') => send('${url}' + path, { method: 'PUT', headers: { 'X-Own': '1' }, body });
    const answers = [
      await put(fetch, '/paid'),
      await put(poor, '/paid'),
      await put(poor, '/nowhere'),
      await put(poor, '/paid', 'longer than ten bytes'),
      await put(rich, '/paid'),
    ];
    return {
      statuses: answers.map(({ status }) => status),
      challenge: answers[1].headers.get('WWW-Authenticate'),
      echoed: await answers[4].json(),
      spent: rich.spentSats,
    };
  })()`);
  expect(seen).toMatchObject({
    statuses: [401, 402, 403, 413, 200],
    challenge: expect.stringMatching(/^L402 macaroon=/),
    echoed: { method: 'PUT', body: '6869', headers: { 'x-own': '1' } },
    spent: 10,
  });
});
