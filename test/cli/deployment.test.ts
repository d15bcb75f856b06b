import { rmSync, statSync } from 'node:fs';
import { parse } from 'smol-toml';
import { describe, expect, test } from 'vitest';
import { CLI } from '../support/cli.ts';
import { buy, signed, startGateway, startStandIn } from '../support/gateway.ts';
import { launch, run } from '../support/processes.ts';
import { hexSecretsIn, projectWith, releasedProject } from '../support/project.ts';
import { story } from '../support/story.ts';

const LND = { LND_URL: 'https://lnd.example.com', LND_MACAROON: '0201aabbccddeeff' };
const PUBLIC = '--origin https://api.example.com --upstream https://backend.example.com';
const stopped = (words: string) => ({ code: 1, said: expect.stringContaining(words), upload: '' });

async function newProject(flags: string) {
  const project = projectWith();
  expect(await project.cli(`init . --operator any ${flags}`)).toMatchObject({ code: 0, stderr: '' });
  return project;
}

describe('a project from init', () => {
  test('sends each worker its own production secrets, and nothing local', async () => {
    const project = await newProject(`${PUBLIC} --price 5 --domain gateway.example.com`);
    project.write('.dev.vars', `${project.read('.dev.vars')}LND_MACAROON=${'7e'.repeat(32)}\n`);
    expect(await project.dryRun('deploy:lightning:secrets')).toMatchObject(stopped('must both be set'));
    project.write('.secrets/lightning.json', JSON.stringify(LND));

    // Wrangler would put these in the place of a NAME=value file's lines.
    const shell = project.local();
    const gateway = await project.dryRun('deploy:secrets', shell);
    const lightning = await project.dryRun('deploy:lightning:secrets', shell);
    expect([gateway.code, gateway.sent]).toEqual([0, project.json('.secrets/gateway.json')]);
    expect(Object.keys(gateway.sent)).toEqual(['SERVICE_TOKENS', 'UPSTREAM_SECRETS', 'MACAROON_ROOT_KEYS']);
    expect([lightning.code, lightning.sent]).toEqual([0, LND]);
    const local = hexSecretsIn(project.read('.dev.vars'));
    expect(local).toHaveLength(4);
    expect(local.filter((secret) => (gateway.upload + lightning.upload).includes(secret))).toEqual([]);
    expect(hexSecretsIn(gateway.said + lightning.said)).toEqual([]);

    expect(parse(project.read('wrangler.toml'))).toMatchObject({
      workers_dev: false,
      preview_urls: false,
      routes: ['gateway.example.com', 'api.example.com'].map((pattern) => ({ pattern, custom_domain: true })),
      durable_objects: { code_update_strategy: { mode: 'immediate' } },
    });
    expect(statSync(project.path('.secrets/gateway.json')).mode & 0o777).toBe(0o600);
    project.write('.gitignore', 'node_modules/\nvendor/\n');
    const { stdout } = await run('sh', ['-c', 'git init -q && git status -s -uall'], { cwd: project.dir });
    expect([stdout.includes('policy.json'), stdout.includes('.secrets')]).toEqual([true, false]);
  });

  test('does not deploy local addresses, and a clone deploys with the secrets that the worker has', async () => {
    const project = await newProject('--upstream http://127.0.0.1:3000');
    const refused = await project.dryRun('deploy');
    expect(refused).toMatchObject(stopped('services.api.origin: 127.0.0.1 is this machine'));
    expect(refused).toMatchObject(stopped('services.api.upstream: 127.0.0.1 is this machine'));
    expect(await project.cli('doctor --deploy', { WRANGLER_COMMAND: 'dev' })).toMatchObject({ code: 0 });
    expect(await project.cli('doctor --policy-only')).toMatchObject({ code: 0 });
    expect((await project.cli('doctor --secrets .dev.vars')).stdout).toMatch(/^(ok .*\n){2}$/);

    project.edit('policy.json', 'http://127.0.0.1:8787', 'https://api.example.com');
    project.edit('policy.json', 'http://127.0.0.1:3000', 'https://backend.example.com');
    rmSync(project.path('.secrets'), { recursive: true });
    const { code, sent, inherited, said } = await project.dryRun('deploy');
    expect([code, sent, inherited]).toEqual([
      0,
      {},
      ['SERVICE_TOKENS', 'MACAROON_ROOT_KEYS', 'UPSTREAM_SECRETS'],
    ]);
    expect(said).toContain('routes = [{ pattern = "api.example.com", custom_domain = true }]');
    expect(await project.cli('doctor --deploy --secrets .secrets/gateway.json')).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('nostr-agent secrets'),
    });
  });

  test("warns when it is served locally with production's secrets", async () => {
    const project = await newProject(PUBLIC);
    const warnings = async (file: string) => {
      const serving = launch(process.execPath, [CLI, 'serve', '--port', '0', '--secrets', file], {
        cwd: project.dir,
      });
      await serving.waitFor(/Listening on/);
      return (await serving.stop('SIGTERM')).stderr;
    };
    expect(await warnings('.dev.vars')).toBe('');
    expect(await warnings('.secrets/gateway.json')).toContain(
      'MACAROON_ROOT_KEYS shares a value with production',
    );
  });

  test('gets a new service its secrets, and a first price its worker, with no secret changed', async () => {
    const project = await newProject(PUBLIC);
    const [policy, before] = [project.json('policy.json'), project.read('.secrets/gateway.json')];
    const routes = [{ path: '/*', capability: 'maps', price: { sats: 1 } }];
    policy.services.maps = { origin: 'https://maps.example.com', operators: 'any', routes };
    project.write('policy.json', JSON.stringify(policy));
    const check = () => project.cli('doctor --deploy --secrets .secrets/gateway.json');
    expect(await check()).toMatchObject({
      code: 1,
      stdout: expect.stringContaining('no token for the service maps'),
    });

    expect(hexSecretsIn((await project.cli('secrets')).stdout)).toEqual([]);
    const after = hexSecretsIn(project.read('.secrets/gateway.json'));
    expect([new Set(after).size, after]).toEqual([5, expect.arrayContaining(hexSecretsIn(before))]);
    expect(await check()).toMatchObject({ code: 1, stdout: expect.stringContaining('"shop-lightning"') });
    expect((await project.cli('upgrade')).stdout).toContain('lightning/wrangler.toml');
    expect((await check()).stdout).toMatch(/^(ok .*\n){4}$/);
  });
});

describe('a project from the first release', () => {
  const OLD_SCRIPT = 'the script "deploy:secrets" uploads .dev.vars';

  test('is spotted, and its build check stops only what could not work', async () => {
    const project = releasedProject();
    const { code, stdout } = await project.cli('doctor --secrets .dev.vars');
    expect(code).toBe(1);
    for (const words of [
      OLD_SCRIPT,
      'nostr-agent upgrade',
      'workers_dev',
      'code_update_strategy',
      'required',
    ])
      expect(stdout).toContain(words);
    const build = () => project.cli('doctor --policy-only', { WRANGLER_COMMAND: 'deploy' });
    expect(await build()).toMatchObject({ code: 0, stdout: expect.stringContaining(OLD_SCRIPT) });
    project.edit('policy.json', 'backend.example.com', 'localhost');
    expect(await build()).toMatchObject({
      code: 1,
      stdout: expect.stringContaining('localhost is this machine'),
    });
  });

  test('is upgraded with its deployed secrets, so that what was paid for still opens', async () => {
    const [project, node, { retriever }] = [releasedProject(), await startStandIn(), story()];
    const deployed = project.local();
    const token = JSON.parse(deployed.SERVICE_TOKENS).api;
    project.write('.dev.vars', `${project.read('.dev.vars')}# mine\nLND_MACAROON=0201abcdef\n`);
    expect(await project.cli('upgrade')).toMatchObject({
      code: 2,
      stderr: expect.stringContaining('--secrets keep'),
    });
    const { code, stdout } = await project.cli('upgrade --secrets keep');
    expect([code, stdout]).toEqual([0, expect.stringContaining('secret delete LND_MACAROON')]);
    expect(project.read('.dev.vars')).toContain('# mine\nLND_MACAROON=0201abcdef\n');
    expect(project.json('.secrets/lightning.json')).toEqual({ LND_URL: '', LND_MACAROON: '' });

    const { sent, said } = await project.dryRun('deploy:secrets');
    expect(said).not.toMatch(/warning|failed/i);
    expect(sent).toEqual({
      ...deployed,
      MACAROON_ROOT_KEYS: expect.stringMatching(`^[0-9a-f]{64},${deployed.MACAROON_ROOT_KEYS}$`),
    });
    expect(
      hexSecretsIn(project.read('.dev.vars')).filter((one) => JSON.stringify(sent).includes(one)),
    ).toEqual([]);
    expect(await project.dryRun('deploy:lightning')).toMatchObject({
      code: 0,
      inherited: ['LND_URL', 'LND_MACAROON'],
    });

    const start = (secrets: object) =>
      startGateway(project.json('policy.json'), { secrets: { ...secrets, ...node.secrets } });
    const [before, after] = [await start(deployed), await start(sent)];
    const ask = async (gateway: typeof before, headers = {}) => {
      await gateway.post('/v1/events', { events: [retriever.identity] }, token);
      const request = signed(retriever, { origin: 'https://api.example.com', path: '/api/a', headers });
      return gateway.decide(request, { token });
    };
    const { headers } = await buy(node.wallet, await ask(before));
    expect((await ask(after, headers)).code).toBe('ok');

    const files = ['.dev.vars', '.secrets/gateway.json', 'wrangler.toml', 'package.json', '.gitignore'];
    const upgraded = files.map(project.read);
    expect(await project.cli('upgrade --secrets keep')).toMatchObject({ code: 0 });
    expect(files.map(project.read)).toEqual(upgraded);
  });

  test('is not upgraded to keep its secrets, where a file with others would take their place', async () => {
    const project = releasedProject();
    const before = ['.dev.vars', 'package.json'].map(project.read);
    await project.cli('secrets');
    expect(await project.cli('upgrade --secrets keep')).toMatchObject({
      code: 2,
      stderr: expect.stringContaining('has other values than .dev.vars'),
    });
    expect(['.dev.vars', 'package.json'].map(project.read)).toEqual(before);
  });

  test("is upgraded with new secrets, and keeps its owner's edits", async () => {
    const project = releasedProject();
    const local = project.read('.dev.vars');
    project.edit('package.json', '"wrangler deploy"', '"wrangler deploy --minify"');
    project.edit('wrangler.toml', /^/, '# Ours\nroutes = [\n  "api.example.com/*",\n]\n');
    project.edit('wrangler.toml', /$/, '\n[observability]\nenabled = false\n');
    project.edit('wrangler.toml', /\n/g, '\r\n');
    const lines = project.read('wrangler.toml').split('\r\n');
    expect(await project.cli('upgrade --secrets new --domain gateway.example.com')).toMatchObject({
      code: 0,
      stderr: expect.stringContaining('Add the entry for gateway.example.com'),
    });
    expect(project.read('wrangler.toml').split('\r\n')).toEqual(expect.arrayContaining(lines));
    expect(project.json('package.json').scripts.deploy).toBe('wrangler deploy --minify');
    expect(project.read('.dev.vars')).toBe(local);
    expect((await project.cli('doctor --deploy --secrets .secrets/gateway.json')).stdout).toMatch(
      /^(ok .*\n){4}$/,
    );
  });

  test('says what its owner must change, where a setting is theirs', async () => {
    const project = releasedProject();
    project.edit('wrangler.toml', /^/, 'preview_urls = true\n');
    expect(await project.cli('upgrade --secrets new')).toMatchObject({
      code: 1,
      stdout: expect.stringContaining('write preview_urls = false'),
    });
  });
});
