import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import type { Command } from 'commander';
import { buildIdentity } from '../../shared/events/builders.ts';
import type { Identity, IdentityInput } from '../../shared/events/identity.ts';
import { nextCreatedAt } from '../../shared/nostr/event.ts';
import {
  commitmentTo,
  generateSecretKey,
  parseSecretKey,
  publicKeyOf,
  toNpub,
} from '../../shared/nostr/keys.ts';
import { relayName } from '../../shared/relays/url.ts';
import { decodeFile } from '../../shared/values/json.ts';
import { fail, ok, type Result } from '../../shared/values/result.ts';
import { isoTime, unixNow } from '../../shared/values/time.ts';
import { BadInput, Failure, given } from '../failure.ts';
import { readBytes } from '../files.ts';
import type { Account } from '../home/account.ts';
import { KEY_FILE, seal, SUCCESSOR_FILE } from '../home/key-file.ts';
import { askHidden, passphrase, successorPassphrase } from '../home/passphrase.ts';
import { Invocation } from '../invocation.ts';
import {
  examples,
  gatewayOption,
  listed,
  one,
  parseDuration,
  parseLabel,
  relayOption,
  repeated,
} from '../options.ts';
import { policyFor, policyLines } from '../policy-lines.ts';
import { conclude, publish, rememberTargets } from '../publishing.ts';

interface ProfileOptions {
  readonly capability?: string[];
  readonly name?: string;
  readonly description?: string;
  readonly agentVersion?: string;
  readonly operator?: string;
  readonly endpoint?: [kind: string, url: string][];
  readonly for?: number;
}

function parseEndpoint(typed: string): Result<[string, string]> {
  const [, kind, url] = /^([\w-]+)=(.*)$/.exec(typed) ?? [];
  return kind && url !== undefined && (url === '' || URL.canParse(url))
    ? ok([kind, url])
    : fail('use KIND=URL, as in mcp=https://example.com/mcp');
}

const withProfileOptions = (command: Command): Command =>
  command
    .option('--capability <name>', 'what it can do or delegate; repeat it for more', listed(parseLabel))
    .option('--name <text>', 'the name that people see')
    .option('--description <text>', 'what it is for')
    .option('--agent-version <x.y.z>', "the agent's own version")
    .option('--operator <key>', 'who runs it; by default it is its own operator')
    .option(
      '--endpoint <kind=url>',
      'such as mcp=https://example.com/mcp; an empty URL removes it',
      repeated(parseEndpoint),
    )
    .option('--for <duration>', 'let the identity expire after this time', one(parseDuration))
    .addOption(relayOption())
    .addOption(gatewayOption());

function changesIn(
  { home }: Invocation,
  options: ProfileOptions,
  { log }: Account,
  before?: Identity,
): Partial<IdentityInput> {
  const endpoints = Object.entries({ ...before?.endpoints, ...Object.fromEntries(options.endpoint ?? []) });
  const changes: Partial<IdentityInput> = {
    capabilities: options.capability,
    name: options.name,
    description: options.description,
    version: options.agentVersion,
    operator: options.operator && home.keyOf(options.operator),
    endpoints: Object.fromEntries(endpoints.filter(([, url]) => url)),
    relays: log.data.relays.map(relayName),
    expiration: options.for && unixNow() + options.for,
  };
  return Object.fromEntries(Object.entries(changes).filter(([, value]) => value !== undefined));
}

function describe(identity: Identity): { data: object; lines: (string | false)[] } {
  const {
    d,
    name,
    description,
    status,
    capabilities,
    endpoints,
    operator,
    expiration,
    prevKey,
    nextKeyHash,
    event,
  } = identity;
  const { pubkey } = event;
  return {
    data: {
      d,
      pubkey,
      npub: toNpub(pubkey),
      name,
      description,
      status,
      capabilities,
      endpoints,
      operator,
      expiration,
      prevKey,
      nextKeyHash,
      policy: policyFor(identity),
      event,
    },
    lines: [
      `${name} (${d}): ${status}`,
      `  key           ${toNpub(pubkey)}`,
      `  in hex        ${pubkey}`,
      `  capabilities  ${capabilities.join(', ')}`,
      operator !== pubkey && `  operator      ${toNpub(operator)}`,
      prevKey !== undefined && `  succeeds      ${toNpub(prevKey)}`,
      expiration !== undefined && `  expires       ${isoTime(expiration)}`,
      ...Object.entries(endpoints).map(([kind, url]) => `  ${kind.padEnd(13)} ${url}`),
      ...(operator === pubkey && status === 'active' ? policyLines(identity) : []),
    ],
  };
}

async function importedKey(): Promise<Uint8Array> {
  const typed = process.stdin.isTTY
    ? await askHidden('Secret key (nsec or hex): ')
    : given('standard input', decodeFile(readBytes('-', 4096)));
  return given('The key on standard input', parseSecretKey(typed));
}

async function create(
  d: string,
  options: ProfileOptions & { import?: boolean; successor?: string },
  command: Command,
): Promise<void> {
  const run = new Invocation(command);
  const { capability: capabilities } = options;
  if (!capabilities) throw new BadInput('Give at least one --capability, such as --capability weather.');
  const successorPath = resolve(options.successor ?? run.home.successorPath(d));
  await run.home.change(d, async (account) => {
    if (run.home.names().includes(d))
      throw new Failure(`The identity ${d} exists. Use "identity update", or another name.`);
    if (existsSync(successorPath))
      throw new Failure(
        `${successorPath} exists, and may hold a key. Move it away, or name another file with --successor.`,
      );
    rememberTargets(run, account.log);
    const [secretKey, nextKey] = [
      options.import ? await importedKey() : generateSecretKey(),
      generateSecretKey(),
    ];
    const profile = {
      d,
      name: d,
      description: `The agent ${d}`,
      capabilities,
      ...changesIn(run, options, account),
    };
    const event = buildIdentity(
      { ...profile, createdAt: unixNow(), nextKeyHash: commitmentTo(publicKeyOf(nextKey)) },
      secretKey,
    );

    const secret = await passphrase(true);
    run.out.progress('Encrypting the key and its successor...');
    const [active, next] = [seal(secretKey, secret), seal(nextKey, await successorPassphrase())];
    const { relays, gateways } = account.log.data;
    // The successor goes first: with it alone, everything else can be recovered.
    SUCCESSOR_FILE.write(successorPath, { ...next, identity: event, relays, gateways });
    KEY_FILE.write(account.keyPath, active);
    account.log.append([event]);

    const { data, lines } = describe(account.identity);
    const advice = `The successor key is in ${successorPath}. Move it off this machine: only "rotate" needs it.`;
    conclude(run, await publish(run, account), { ...data, successorPath }, [...lines, advice]);
  });
}

/** Signs and logs a new version. The commitment stays as it is. */
export async function amend(
  account: Account,
  changes: (before: Identity) => Partial<IdentityInput>,
): Promise<void> {
  const { secretKey, identity } = await account.unlock();
  const createdAt = nextCreatedAt(unixNow(), [identity.event]);
  account.log.append([buildIdentity({ ...identity, ...changes(identity), createdAt }, secretKey)]);
}

function change(
  run: Invocation,
  changes: (account: Account, before: Identity) => Partial<IdentityInput>,
  mustReach: boolean,
): Promise<void> {
  return run.act(async (account) => {
    rememberTargets(run, account.log);
    await amend(account, (before) => changes(account, before));
    const { data, lines } = describe(account.identity);
    conclude(run, await publish(run, account), data, lines, mustReach);
  });
}

export function addIdentity(program: Command): void {
  const identity = program
    .command('identity')
    .description('create, show, update or decommission an identity');
  examples(identity, 'identity create acme --capability weather', 'identity show');

  const creating = withProfileOptions(identity.command('create <name>'))
    .description('make a key and its committed successor, and publish the identity')
    .option('--import', 'take the key (nsec or hex) from standard input')
    .option('--successor <file>', 'where to put the successor key')
    .action(create);
  examples(
    creating,
    'identity create acme --capability weather,geo --relay wss://relay.example.com',
    'identity create bot --capability weather --operator npub1...',
  );

  const showing = identity
    .command('show')
    .description('show an identity, with its lines for a policy')
    .action((_: object, command: Command) => {
      const run = new Invocation(command);
      const { data, lines } = describe(run.actor.identity);
      run.out.result(data, lines);
    });
  examples(showing, 'identity show --as acme');

  const updating = withProfileOptions(identity.command('update'))
    .description('publish a new version; --capability replaces the whole list')
    .action((options: ProfileOptions, command: Command) => {
      const run = new Invocation(command);
      return change(run, (account, before) => changesIn(run, options, account, before), false);
    });
  examples(updating, 'identity update --endpoint mcp=https://weather.example.com/mcp');

  const ending = identity
    .command('decommission')
    .description('end the key for good, with every delegation that it signed')
    .option('--yes', 'confirm it')
    .addOption(relayOption())
    .addOption(gatewayOption())
    .action(({ yes }: { yes?: boolean }, command: Command) => {
      if (!yes)
        throw new BadInput(
          'This ends the key and all its delegations, and cannot be undone. Add --yes to go ahead.',
        );
      // Relays drop an expired event, and this one must last.
      return change(
        new Invocation(command),
        () => ({ status: 'decommissioned', expiration: undefined }),
        true,
      );
    });
  examples(ending, 'identity decommission --as bot --yes');
}
