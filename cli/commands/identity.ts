import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import type { Command } from 'commander';
import { buildIdentity } from '../../shared/events/builders.ts';
import type { Identity, IdentityInput } from '../../shared/events/identity.ts';
import { nextCreatedAt, type NostrEvent } from '../../shared/nostr/event.ts';
import { commitmentTo, generateSecretKey, publicKeyOf, toNpub } from '../../shared/nostr/keys.ts';
import { findIdentitiesOf } from '../../shared/relays/lookups.ts';
import { relayName } from '../../shared/relays/url.ts';
import { fail, ok, type Result } from '../../shared/values/result.ts';
import { isoTime, unixNow } from '../../shared/values/time.ts';
import { conclude } from '../conclusion.ts';
import { BadInput, Failure } from '../failure.ts';
import type { Account } from '../home/account.ts';
import { KEY_FILE, seal, SUCCESSOR_FILE } from '../home/key-file.ts';
import type { Targets } from '../home/log.ts';
import { passphrase, successorPassphrase } from '../home/passphrase.ts';
import { publishedProfile } from '../imported-key.ts';
import { Invocation } from '../invocation.ts';
import { IMPORT_PASSPHRASE, readSecretKey } from '../key-input.ts';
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
import { askTargets, commitmentsIn, outdatable } from '../published-keys.ts';
import { publish, type Purpose } from '../publishing.ts';
import { readSuccessor } from '../successor.ts';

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
  { relays }: Targets,
  before: Partial<IdentityInput>,
): Partial<IdentityInput> {
  const endpoints = Object.entries({ ...before.endpoints, ...Object.fromEntries(options.endpoint ?? []) });
  const changes: Partial<IdentityInput> = {
    capabilities: options.capability,
    name: options.name,
    description: options.description,
    version: options.agentVersion,
    operator: options.operator && home.keyOf(options.operator),
    endpoints: Object.fromEntries(endpoints.filter(([, url]) => url)),
    relays: relays.map(relayName),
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

/** A successor file that is there already serves only the key that committed to it. */
async function requireSuccessorOf(
  pubkey: string,
  published: string | undefined,
  path: string,
): Promise<string> {
  const { pubkey: successor, file } = await readSuccessor(path);
  const hash = commitmentTo(successor);
  if (published ? published === hash : file?.identity.pubkey === pubkey) return hash;
  throw new Failure(
    `${path} does not hold the successor of this key. Move it away, or name another file with --successor.`,
  );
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
  const requireNew = (): void => {
    if (!run.home.names().includes(d)) return;
    throw new Failure(
      `The identity ${d} exists. Change it with ${run.home.command(d, 'identity', 'update')}, or use another name.`,
    );
  };
  requireNew();
  const hasSuccessor = existsSync(successorPath);
  if (hasSuccessor && !options.import)
    throw new Failure(
      `${successorPath} exists, and may hold a key. Move it away, or name another file with --successor.`,
    );

  const targets = run.targetsOf(run.home.open(d));
  const secretKey = options.import ? await readSecretKey('-', IMPORT_PASSPHRASE) : generateSecretKey();
  const pubkey = publicKeyOf(secretKey);
  const before = options.import ? await publishedProfile(run, targets, pubkey) : {};
  const kept = hasSuccessor
    ? await requireSuccessorOf(pubkey, before.nextKeyHash, successorPath)
    : before.nextKeyHash;
  const nextKey = generateSecretKey();
  const event = buildIdentity(
    {
      name: d,
      description: `The agent ${d}`,
      createdAt: unixNow(),
      ...before,
      d,
      capabilities,
      ...changesIn(run, options, targets, before),
      nextKeyHash: kept ?? commitmentTo(publicKeyOf(nextKey)),
    },
    secretKey,
  );

  const secret = await passphrase(true);
  run.out.progress(kept ? 'Encrypting the key...' : 'Encrypting the key and its successor...');
  const [active, next] = [seal(secretKey, secret), !kept && seal(nextKey, await successorPassphrase())];
  const { account } = await run.change(d, async ({ keyPath, log }) => {
    requireNew();
    const { relays, gateways } = log.data;
    // The successor goes first: with it alone, everything else can be recovered.
    if (next) SUCCESSOR_FILE.write(successorPath, { ...next, identity: event, relays, gateways }, 'new');
    KEY_FILE.write(keyPath, active);
    if (options.import) log.data.imported.push(pubkey);
    log.append([event]);
    return {};
  });

  const { data, lines } = describe(account.identity);
  const isHere = hasSuccessor || !kept;
  const advice = isHere
    ? `The successor key is in ${successorPath}. Move it off this machine: only a rotation needs it.`
    : 'This key has committed to a successor before, so none was made. To rotate, name that one with --successor.';
  const publication = await publish(run, account, 'grant');
  conclude(
    run,
    publication,
    { ...data, successorPath: isHere ? successorPath : undefined },
    [...lines, advice],
    publication.disputes,
  );
}

/** Signs and logs a new version. The commitment stays as it is. */
export function amend(
  account: Account,
  secretKey: Uint8Array,
  changes: Partial<IdentityInput>,
  published: readonly NostrEvent[] = [],
): object {
  const { identity, log } = account;
  const createdAt = nextCreatedAt(unixNow(), [identity.event, ...published]);
  log.append([buildIdentity({ ...identity, ...changes, createdAt }, secretKey)]);
  return {};
}

async function report(run: Invocation, account: Account, purpose: Purpose): Promise<void> {
  const { data, lines } = describe(account.identity);
  conclude(run, await publish(run, account, purpose), data, lines);
}

async function update(options: ProfileOptions, command: Command): Promise<void> {
  const run = new Invocation(command);
  const { account } = await run.sign((signing, { secretKey, identity }) =>
    amend(signing, secretKey, changesIn(run, options, signing.log.data, identity)),
  );
  await report(run, account, 'grant');
}

async function decommission({ yes }: { yes?: boolean }, command: Command): Promise<void> {
  if (!yes)
    throw new BadInput(
      'This ends the key and all its delegations, and cannot be undone. Add --yes to go ahead.',
    );
  const run = new Invocation(command);
  await run.mendLog();
  const { actor } = run;
  const key = actor.pubkey ?? actor.identity.event.pubkey;
  const targets = { ...run.targetsOf(actor), gateways: [] };
  const findings = await askTargets(targets, key, (asked) => findIdentitiesOf(asked, [key]));
  const published = outdatable(
    findings.survey.facts.all().map(({ event }) => event),
    unixNow(),
  );
  // Relays drop an expired event, and this one must last.
  const ending = { status: 'decommissioned', expiration: undefined } as const;
  const { account } = await run.signEnding((signing, secretKey) => {
    if (signing.log.identityOf(publicKeyOf(secretKey))) return amend(signing, secretKey, ending, published);
    // The log has lost the identity. The published commitment stays, so that the successor can still be found.
    const { name } = signing;
    const bare = { d: name, name, description: `The agent ${name}`, capabilities: [] };
    const profile = commitmentsIn(findings, publicKeyOf(secretKey))[0]?.identity ?? bare;
    const createdAt = nextCreatedAt(unixNow(), published);
    signing.log.append([buildIdentity({ ...profile, ...ending, createdAt }, secretKey)]);
    return {};
  });
  await report(run, account, 'ending');
}

export function addIdentity(program: Command): void {
  const identity = program
    .command('identity')
    .description('create, show, update or decommission an identity');
  examples(identity, 'identity create acme --capability weather', 'identity show');

  const creating = withProfileOptions(identity.command('create <name>'))
    .description('make a key and its committed successor, and publish the identity')
    .option('--import', 'take the key (nsec, ncryptsec or hex) from standard input')
    .option('--successor <file>', 'where to put the successor key')
    .action(create);
  examples(
    creating,
    'identity create acme --capability weather,geo --relay wss://relay.example.com',
    'identity create bot --capability weather --operator acme',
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
    .action(update);
  examples(updating, 'identity update --endpoint mcp=https://weather.example.com/mcp');

  const ending = identity
    .command('decommission')
    .description('end the key for good, with every delegation that it signed')
    .option('--yes', 'confirm it')
    .addOption(relayOption())
    .addOption(gatewayOption())
    .action(decommission);
  examples(ending, 'identity decommission --as bot --yes');
}
