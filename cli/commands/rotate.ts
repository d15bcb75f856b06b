import { resolve } from 'node:path';
import type { Command } from 'commander';
import { KIND } from '../../shared/nostr/event.ts';
import { commitmentTo, generateSecretKey, toNpub } from '../../shared/nostr/keys.ts';
import { unixNow } from '../../shared/values/time.ts';
import { Failure } from '../failure.ts';
import { type Account, type Journal, JOURNAL_FILE } from '../home/account.ts';
import { KEY_FILE, seal, SUCCESSOR_FILE, unseal } from '../home/key-file.ts';
import { passphrase, SUCCESSOR_PASSPHRASE, successorPassphrase } from '../home/passphrase.ts';
import { Invocation } from '../invocation.ts';
import { examples, gatewayOption, relayOption } from '../options.ts';
import { policyFor, policyLines } from '../policy-lines.ts';
import { conclude, publish, rememberTargets } from '../publishing.ts';
import { signRotation } from '../rotation.ts';
import { amend } from './identity.ts';

interface Options {
  readonly compromised?: boolean;
  readonly lost?: boolean;
  readonly successor?: string;
}

/** Signs everything, and changes nothing until it is all in one file. From then on the rotation can only go forward. */
async function begin(
  run: Invocation,
  account: Account,
  { compromised = false, lost, successor: typed }: Options,
): Promise<Journal> {
  const { log, keyPath } = account;
  const successorPath = resolve(typed ?? run.home.successorPath(account.name));
  const successor = SUCCESSOR_FILE.read(successorPath);
  if (!successor)
    throw new Failure(
      `${successorPath} is missing. Bring the successor key back, and name its file with --successor.`,
    );
  if (log.data.signed.length === 0) {
    run.out.warn('The signing log is missing, so no delegation or attestation can be re-issued.');
    Object.assign(log.data, { relays: successor.relays, gateways: successor.gateways });
    log.append([successor.identity]);
  }
  const identity = log.all('identity').findLast(({ status }) => status !== 'rotated');
  if (identity?.nextKeyHash !== commitmentTo(successor.pubkey)) {
    throw new Failure(
      `${successorPath} does not hold the key that ${account.name} committed to. Name the latest successor file with --successor.`,
    );
  }

  const sealed = lost ? undefined : KEY_FILE.read(keyPath);
  if (!sealed) run.out.progress('The old key is not at hand, so the successor goes on alone.');
  const secret = await passphrase(!sealed);
  run.out.progress('Opening the keys, and signing...');
  const oldKey = sealed && unseal(sealed, secret, keyPath, 'If the old key is lost, add --lost');
  const newKey = unseal(
    successor,
    await successorPassphrase(),
    successorPath,
    `If it has a passphrase of its own, set ${SUCCESSOR_PASSPHRASE}`,
  );
  const nextKey = generateSecretKey();
  const events = signRotation({ log, identity, oldKey, newKey, nextKey, compromised, now: unixNow() });

  rememberTargets(run, log);
  const { relays, gateways } = log.data;
  const next = { ...seal(nextKey, await successorPassphrase()), identity: events[0], relays, gateways };
  const journal = {
    oldKey: identity.event.pubkey,
    events,
    keys: { active: seal(newKey, secret), successor: next, successorPath },
  };
  JOURNAL_FILE.write(account.journalPath, journal);
  return journal;
}

/** Each step can be done twice. The old key ends here, by being overwritten. */
function install(
  account: Account,
  { keys, ...journal }: Journal,
  movedTo: string | undefined,
): string | undefined {
  if (!keys) return undefined;
  const successorPath = resolve(movedTo ?? keys.successorPath);
  const there = SUCCESSOR_FILE.read(successorPath)?.pubkey;
  if (there && there !== keys.active.pubkey && there !== keys.successor.pubkey) {
    throw new Failure(`${successorPath} holds another identity's key. Name another file with --successor.`);
  }
  account.log.append(journal.events);
  KEY_FILE.write(account.keyPath, keys.active);
  SUCCESSOR_FILE.write(successorPath, keys.successor);
  JOURNAL_FILE.write(account.journalPath, journal);
  return successorPath;
}

async function rotate(options: Options, command: Command): Promise<void> {
  const run = new Invocation(command);
  // With only the successor's file left, there is no identity here to choose from.
  const name = run.options.as ?? run.home.choose(undefined);
  await run.home.change(name, async (account) => {
    const interrupted = JOURNAL_FILE.read(account.journalPath);
    if (interrupted) run.out.progress('Finishing the rotation that was interrupted...');
    const journal = interrupted ?? (await begin(run, account, options));
    const successorPath = install(account, journal, options.successor);
    if (options.compromised && account.identity.gracePeriod > 0)
      await amend(account, () => ({ gracePeriod: 0 }));

    const { identity } = account;
    const { pubkey } = identity.event;
    const count = (kind: number): number => journal.events.filter((event) => event.kind === kind).length;
    const reissued = { delegations: count(KIND.delegation), attestations: count(KIND.attestation) };
    const data = {
      pubkey,
      npub: toNpub(pubkey),
      oldKey: journal.oldKey,
      resumed: Boolean(interrupted),
      reissued,
      successorPath,
      policy: policyFor(identity),
    };
    const lines = [
      `${name} now has the key ${toNpub(pubkey)}`,
      `The old key is destroyed, and services stop accepting it ${identity.gracePeriod === 0 ? 'at once' : 'within an hour'}.`,
      `Re-issued: ${reissued.delegations} delegations, ${reissued.attestations} attestations.`,
      successorPath && `The next successor is in ${successorPath}. Move it off this machine.`,
      ...policyLines(identity),
    ];
    conclude(run, await publish(run, account), data, lines, true);
  });
}

export function addRotate(program: Command): void {
  const command = program
    .command('rotate')
    .description(
      'move to the committed successor key, and re-issue what is live; run it again if it was interrupted',
    )
    .option('--compromised', 'retire the old key at once, with no grace period')
    .option('--lost', 'go on without the old key or its passphrase')
    .option('--successor <file>', 'where the successor key is; the next one replaces it')
    .addOption(relayOption())
    .addOption(gatewayOption())
    .action(rotate);
  examples(command, 'rotate', 'rotate --as bot --compromised --successor /media/usb/bot.json');
}
