import { join } from 'node:path';
import { describe, expect, test, vi } from 'vitest';
import { addressProblems } from '../../cli/deployment/addresses.ts';
import { checkConfigs, checkDeployment, checkProject } from '../../cli/deployment/checks.ts';
import { writeProductionSecrets } from '../../cli/deployment/production-secrets.ts';
import { WORKERS } from '../../cli/deployment/workers.ts';
import { findingLine } from '../../cli/findings.ts';
import { loadPolicy } from '../../cli/policy-file.ts';
import { projectFiles } from '../../cli/project.ts';
import { readSecretsFile } from '../../cli/secrets-file.ts';
import { parsePolicy } from '../../shared/policy/policy.ts';
import { unwrap } from '../../shared/values/result.ts';
import { atEnd } from '../support/cleanup.ts';
import { FORECAST, policyFor } from '../support/gateway.ts';
import { ROOT } from '../support/processes.ts';
import { hexSecretsIn, projectWith } from '../support/project.ts';

const UPSTREAM = 'https://backend.example.com';
const LND = { LND_URL: 'https://lnd.example.com', LND_MACAROON: '0201aabbccddeeff' };
const policyFile = policyFor(
  'any',
  {},
  { upstream: UPSTREAM, routes: [{ ...FORECAST, price: { sats: 1 } }] },
);
const policy = unwrap(parsePolicy(policyFile));

function fitProject() {
  const project = projectWith(
    projectFiles({ name: 'shop', policy, policyFile, hosts: ['weather.example.com'] }),
  );
  writeProductionSecrets(project.dir, policy);
  const set = (file: string, secrets: object) =>
    project.write(file, JSON.stringify({ ...project.json(file), ...secrets }));
  set('.secrets/lightning.json', LND);
  const problems = () =>
    Object.values(WORKERS)
      .flatMap((worker) => checkDeployment(project.dir, worker, policy, [project.path(worker.secretsFile)]))
      .filter(({ result }) => result !== 'ok')
      .map(findingLine);
  expect(problems()).toEqual([]);
  return { ...project, set, problems };
}

const failure = (words: string) => [expect.stringMatching(new RegExp(`^failed .*${words}`))];

test("this repository's own workers are fit to deploy", () => {
  const own = loadPolicy(join(ROOT, 'policy.json')).policy;
  const findings = checkConfigs(ROOT, own).map(({ subject, result }) => [subject, result === 'failed']);
  expect(findings).toEqual([
    ['wrangler.toml', false],
    ['workers/lightning/wrangler.toml', false],
  ]);
});

describe('addresses', () => {
  const results = (top: object, service: object) =>
    [...addressProblems(unwrap(parsePolicy(policyFor('any', top, service))))]
      .map(([result]) => result)
      .join();
  const everywhere = (host: string) => [
    results({}, { upstream: `https://${host}:3000` }),
    results({ relays: [`wss://${host}`] }, {}),
    results({ admission: { sats: 1, origin: `https://${host}` } }, {}),
    results({}, { origin: `https://${host}`, upstream: UPSTREAM }),
    results({}, { origin: `https://${host}` }),
  ];

  test.each(
    '127.0.0.1 127.9.9.9 127.1 2130706433 0x7f.1 0.0.0.0 [::1] [::] [::ffff:127.0.0.1] localhost LOCALHOST. api.localhost'.split(
      ' ',
    ),
  )('%s is never deployed', (host) => {
    expect(everywhere(host)).toEqual(Array(5).fill('failed'));
  });

  test.each(
    '10.0.0.5 192.168.1.2 203.0.113.7 [fd00::1] backend nas.local host.docker.internal api.default.svc node.onion'.split(
      ' ',
    ),
  )('%s can only be the origin of a service that asks the gateway', (host) => {
    expect(everywhere(host)).toEqual(['failed', 'failed', 'failed', 'failed', '']);
  });

  test.each(['api.example.org', 'localhost.example.org', '127.example.org', 'local.dev'])(
    '%s passes',
    (host) => {
      expect(everywhere(host)).toEqual(Array(5).fill(''));
    },
  );

  test("plain text gets a warning, which leaves out a relay's token", () => {
    const relays = ['ws://relay.example.org/?token=hush'];
    expect([...addressProblems(unwrap(parsePolicy(policyFor('any', { relays }))))]).toEqual([
      ['warning', expect.not.stringContaining('hush')],
    ]);
  });
});

describe('settings', () => {
  test.each<[string, string | RegExp, string, string]>([
    ['wrangler.toml', 'workers_dev = false', '', 'workers_dev = false'],
    ['wrangler.toml', 'preview_urls = false', 'preview_urls = true', 'preview_urls = false'],
    ['wrangler.toml', '"immediate"', '"deferred"', 'old policy'],
    ['wrangler.toml', '"MACAROON_ROOT_KEYS", ', '', 'without its secrets'],
    ['wrangler.toml', '"SERVICE_TOKENS"', '"LND_MACAROON"', 'lightning worker alone'],
    ['wrangler.toml', /$/, '[vars]\nMACAROON_ROOT_KEYS = "00"', 'move MACAROON_ROOT_KEYS'],
    ['wrangler.toml', /^services.*/m, '', 'no invoice'],
    ['wrangler.toml', '"shop-lightning"', '"shop-lightning", entrypoint = "Payer"', 'spend'],
    [
      'wrangler.toml',
      'routes = [',
      'routes = [{ pattern = "backend.example.com", custom_domain = true }, ',
      'itself',
    ],
    ['lightning/wrangler.toml', 'workers_dev = false', '', 'would be public'],
    ['lightning/wrangler.toml', /^/, 'route = "ln.example.com/*"\n', 'would be public'],
    ['lightning/wrangler.toml', /^secrets.*/m, '', 'without its secrets'],
  ])('%s with %s as %j stops a deployment', (file, from, to, words) => {
    const project = fitProject();
    project.edit(file, from, to);
    expect(project.problems()).toEqual(failure(words));
  });

  test('stored logs get a warning while they hold requests', () => {
    const project = fitProject();
    project.edit('wrangler.toml', /$/, '[observability]\nenabled = true\n');
    expect(project.problems()).toEqual([expect.stringMatching(/^warning .*invocation_logs = false/)]);
    project.edit('wrangler.toml', /$/, '[observability.logs]\ninvocation_logs = false\n');
    expect(project.problems()).toEqual([]);
  });

  test('a named environment is checked with what it inherits', () => {
    const project = fitProject();
    project.edit('wrangler.toml', /$/, '[env.staging]\nname = "staging"');
    expect(project.problems()).toEqual(
      ['old policy', 'no invoice', 'without its secrets'].flatMap((words) =>
        failure(`env.staging: .*${words}`),
      ),
    );
  });

  test('a JSON configuration comes first, as it does for Wrangler', () => {
    const project = fitProject();
    project.write('lightning/wrangler.jsonc', '// Ours\n{ "workers_dev": true, }');
    expect(project.problems()).toEqual([...failure('would be public'), ...failure('without its secrets')]);
  });

  test('a broken file is named by its line, and not quoted', () => {
    const project = fitProject();
    project.edit('wrangler.toml', /^/, '\nKEY = hush\n');
    expect(project.problems).toThrow(/^wrangler.toml: line 2: not valid TOML$/);
  });
});

describe('production secrets', () => {
  const GATEWAY = '.secrets/gateway.json';
  const LIGHTNING = '.secrets/lightning.json';

  test.each<[string, object, string]>([
    ...WORKERS.lightning.secrets.map((name): [string, object, string] => [
      GATEWAY,
      { [name]: '1' },
      LIGHTNING,
    ]),
    ...WORKERS.gateway.secrets.map((name): [string, object, string] => [LIGHTNING, { [name]: '1' }, GATEWAY]),
    [GATEWAY, { NWC_URL: 'x' }, 'NWC_URL is not for the gateway'],
    [GATEWAY, { MACAROON_ROOT_KEYS: '' }, 'is not set'],
    [GATEWAY, { MACAROON_ROOT_KEYS: 'abcd' }, '32 to 64 bytes'],
    [GATEWAY, { SERVICE_TOKENS: '{"weather":"a-long-random-token"}' }, 'guessed'],
    [LIGHTNING, { LND_URL: 'https://localhost:8080' }, 'is this machine'],
    [LIGHTNING, { LND_MACAROON: 'AgEDbG5k+w==' }, 'in hex'],
    [LIGHTNING, { LND_MACAROON: 'ab'.repeat(2561) }, '5 KB'],
    [LIGHTNING, { LND_ACCESS_CLIENT_ID: 'id' }, 'or neither'],
  ])('%s with mistake %# is not uploaded', (file, secrets, words) => {
    const project = fitProject();
    project.set(file, secrets);
    expect(project.problems()).toEqual(failure(words));
  });

  test.each(['.dev.vars', '.dev.vars.staging', '.env', '.env.local', 'lightning/.dev.vars'])(
    'none may be in %s, under any name or in any spelling',
    (file) => {
      const project = fitProject();
      const secrets = [...hexSecretsIn(project.read(GATEWAY)), LND.LND_MACAROON];
      expect(secrets).toHaveLength(4);
      for (const secret of secrets) {
        for (const text of [
          `A=${secret}`,
          `# B=00,${secret.toUpperCase()}`,
          Buffer.from(secret, 'utf16le'),
        ]) {
          project.write(file, text);
          expect(project.problems()).toEqual(failure(`shares a value with ${file},`));
          expect(checkProject(project.dir, policy).map(findingLine)).toEqual(failure('shares a value'));
          expect(project.problems().join()).not.toContain(secret);
        }
      }
    },
  );

  test("none may be in the shell's variables, which serve reads", () => {
    const project = fitProject();
    atEnd({ stop: () => vi.unstubAllEnvs() });
    vi.stubEnv('LND_MACAROON', LND.LND_MACAROON);
    expect(project.problems()).toEqual(failure('the variable LND_MACAROON'));
  });

  test.each<[string | Buffer, RegExp]>([
    [
      '{ "SERVICE_TOKENS": { "weather": "hush" } }',
      /SERVICE_TOKENS: write the value as one string, like "{\\"/,
    ],
    ['{\n  "LND_URL": "hush",\n}', /line 2, column 20: .*last comma/],
    ['{ "LND_URL": "hush", "LND_URL": "b" }', /appears twice/],
    ['MACAROON_ROOT_KEYS=hush', /write JSON/],
    [Buffer.from('\ufeff{}', 'utf16le'), /only UTF-8/],
  ])('a file that Wrangler would read otherwise is refused: %s', (text, message) => {
    const project = fitProject();
    project.write(GATEWAY, text);
    expect(project.problems).toThrow(message);
    expect(project.problems).not.toThrow('hush');
  });
});

describe('a local secrets file', () => {
  const read = (text: string | Buffer) => readSecretsFile(projectWith({ file: text as string }).path('file'));

  test.each([
    'LND_URL=a\r\nLND_MACAROON=b\r\n',
    'LND_URL=a\rLND_MACAROON=b\r',
    'LND_URL=a\n \t\nLND_MACAROON=b\n',
    '  # ours\nLND_URL=a\n\t# LND_PAY_MACAROON=c\nLND_MACAROON=b\n',
    '\ufeffLND_URL = "a"\n\n# LND_PAY_MACAROON=c\nexport LND_MACAROON=\'b\' # ours',
    Buffer.from('\ufeffLND_URL=a\nLND_MACAROON=b', 'utf16le'),
    '{ "LND_URL": "a", "LND_MACAROON": "b" }',
  ])('is read as %j', (text) => {
    expect(read(text)).toEqual({ LND_URL: 'a', LND_MACAROON: 'b' });
  });

  test.each(['LND_URL: a', 'LND_URL a', 'lnd_url=a', 'set LND_URL=a', '$env:LND_URL = "a"', '"LND_URL"="a"'])(
    'is refused for the line %s, which would be passed over',
    (line) => {
      expect(() => read(`A=1\n${line}\n`)).toThrow("line 2: write it as LND_URL='value'");
    },
  );
});
