import * as fs from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import type { Command } from 'commander';
import * as z from 'zod';
import { toNpub } from '../../shared/nostr/keys.ts';
import { parsePolicy } from '../../shared/policy/policy.ts';
import type { PolicyInput } from '../../shared/policy/schema.ts';
import { ok } from '../../shared/values/result.ts';
import { BadInput, Failure, given } from '../failure.ts';
import { readJsonFile } from '../files.ts';
import { Invocation } from '../invocation.ts';
import { PACKAGE_ROOT } from '../local/package.ts';
import { examples, listed, numberIn, one, parseHttpUrl, parseLabel, relayOption } from '../options.ts';
import { projectFiles, VENDOR } from '../project.ts';

interface Options {
  readonly operator?: string[];
  readonly service: string;
  readonly capability?: string;
  readonly origin: string;
  readonly upstream?: string;
  readonly price?: number;
}

const manifestSchema = z.looseObject({
  files: z.array(z.string()),
  devDependencies: z.record(z.string(), z.string()),
});
const TOOLS = ['esbuild', 'miniflare', 'node', 'wrangler'];

function policyOf(
  { home, options: common }: Invocation,
  { service, origin, upstream, price, ...options }: Options,
): PolicyInput {
  if (!options.operator && home.names().length === 0) {
    throw new BadInput(
      'Say whom the service trusts: --operator npub1..., or --operator any for every key that is in force.',
    );
  }
  const typed = options.operator ?? [home.choose(common.as)];
  const keys = typed.includes('any') ? [] : typed.map((key) => home.keyOf(key));
  const local = home
    .names()
    .map((name) => home.open(name))
    .filter(({ pubkey }) => pubkey && keys.includes(pubkey));
  const capability = options.capability ?? local[0]?.identity.capabilities[0] ?? 'api';
  return {
    relays: common.relay ?? [...new Set(local.flatMap(({ log }) => log.data.relays))],
    pins: Object.fromEntries(
      local.map(({ identity }) => [toNpub(identity.event.pubkey), identity.nextKeyHash ?? '']),
    ),
    services: {
      [service]: {
        origin: origin.replace(/\/$/, ''),
        upstream,
        operators: keys.length > 0 ? keys.map(toNpub) : 'any',
        routes: [{ path: '/api/*', capability, price: price ? { sats: price } : undefined }],
      },
    },
  };
}

/** The project gets its own copy of this package, so it builds whether that came from a registry, a tarball or git. */
function vendorInto(
  dir: string,
  { devDependencies: _, scripts: __, ...manifest }: z.infer<typeof manifestSchema>,
): void {
  for (const path of manifest.files) {
    if (!path.startsWith('!')) fs.cpSync(join(PACKAGE_ROOT, path), join(dir, path), { recursive: true });
  }
  fs.writeFileSync(join(dir, 'package.json'), `${JSON.stringify(manifest, null, 2)}\n`);
}

function init(typed: string, options: Options, command: Command): void {
  const run = new Invocation(command);
  const dir = resolve(typed);
  const policy = policyOf(run, options);
  given('The policy would be invalid', parsePolicy(policy));
  const manifest = manifestSchema.parse(readJsonFile(join(PACKAGE_ROOT, 'package.json')));
  const files = projectFiles({
    name:
      basename(dir)
        .toLowerCase()
        .replace(/[^a-z0-9]+/g, '-')
        .slice(0, 40)
        .replace(/^-|-$/g, '') || 'gateway',
    service: options.service,
    policy,
    lightning: options.price !== undefined,
    tools: Object.fromEntries(
      Object.entries(manifest.devDependencies).filter(([name]) => TOOLS.includes(name)),
    ),
  });
  const taken = [...Object.keys(files), VENDOR].find((path) => fs.existsSync(join(dir, path)));
  if (taken) throw new Failure(`${join(typed, taken)} exists. Name a new folder: nothing is overwritten.`);
  if (!fs.existsSync(join(PACKAGE_ROOT, 'dist')))
    throw new Failure('The package is not built. Run "npm run build" first.');

  for (const [path, text] of Object.entries(files)) {
    fs.mkdirSync(dirname(join(dir, path)), { recursive: true });
    fs.writeFileSync(join(dir, path), text, { mode: path === '.dev.vars' ? 0o600 : 0o644 });
  }
  vendorInto(join(dir, VENDOR), manifest);
  run.out.result({ dir, files: Object.keys(files) }, [
    `Wrote ${Object.keys(files).join(', ')}. The secrets are in .dev.vars. Edit policy.json, and then:`,
    `  cd ${typed} && npm install`,
    '  npm start',
    `To deploy: ${options.price ? 'npm run deploy:lightning && ' : ''}npm run deploy && npm run deploy:secrets`,
  ]);
}

export function addInit(program: Command): void {
  const command = program
    .command('init <folder>')
    .description('write a deployable gateway project, with a policy and fresh secrets')
    .option('--operator <key>', 'whom the service trusts, or "any"; by default, you', listed(ok))
    .option('--service <name>', 'its name in the policy', 'api')
    .option(
      '--capability <name>',
      "what its routes ask for; by default, the operator's first",
      one(parseLabel),
    )
    .option('--origin <url>', 'what agents call and sign for', one(parseHttpUrl), 'http://127.0.0.1:8787')
    .option('--upstream <url>', 'the server to protect, as a reverse proxy', one(parseHttpUrl))
    .option(
      '--price <sats>',
      'charge for an hour of calls, and add the lightning worker',
      one(numberIn(1, 1e10)),
    )
    .addOption(relayOption())
    .action(init);
  examples(command, 'init gateway --operator npub1... --capability weather --upstream http://127.0.0.1:3000');
}
