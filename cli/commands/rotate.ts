import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import type { Command } from 'commander';
import { buildIdentity } from '../../shared/events/builders.ts';
import type { Identity } from '../../shared/events/identity.ts';
import { restoreEvent } from '../../shared/events/read.ts';
import { KIND, nextCreatedAt } from '../../shared/nostr/event.ts';
import { commitmentTo, generateSecretKey, toNpub } from '../../shared/nostr/keys.ts';
import { GRACE_SECONDS } from '../../shared/values/limits.ts';
import { messageOf } from '../../shared/values/result.ts';
import { unixNow } from '../../shared/values/time.ts';
import { conclude } from '../conclusion.ts';
import { BadInput, Failure } from '../failure.ts';
import { setAside } from '../files.ts';
import { type Account, type Journal, JOURNAL_FILE } from '../home/account.ts';
import { lastBy } from '../home/grouping.ts';
import { KEY_FILE, seal, type Successor, SUCCESSOR_FILE, unseal } from '../home/key-file.ts';
import type { Log } from '../home/log.ts';
import {
  askPassphraseEarly,
  loadPassphrase,
  passphrase,
  SUCCESSOR_PASSPHRASE,
  successorPassphrase,
} from '../home/passphrase.ts';
import { Invocation } from '../invocation.ts';
import { examples, gatewayOption, relayOption } from '../options.ts';
import { policyFor, policyLines } from '../policy-lines.ts';
import { type Commitment, findRivals } from '../published-keys.ts';
import { publish } from '../publishing.ts';
import { describeRival } from '../retirement.ts';
import { signRotation } from '../rotation.ts';
import { isExportedKey, readSuccessor, requireVacant, type SuccessorKey } from '../successor.ts';
import { endedElsewhere } from '../unlogged.ts';
import { amend } from './identity.ts';

interface Options {
  readonly compromised?: boolean;
  readonly lost?: boolean;
  readonly again?: boolean;
  readonly successor?: string;
  /** The key of `successor`, where it comes as a Nostr app exports it. */
  readonly exported?: Promise<SuccessorKey>;
}

/**
 * Fails unless verifiers would take this successor. An emergency goes by the log, and asks nobody.
 * Resolves with the published commitment where that names this successor, and the log's does not.
 */
async function vetSuccessor(
  account: Account,
  identity: Identity,
  successor: SuccessorKey,
  compromised: boolean,
): Promise<Commitment | undefined> {
  const hash = commitmentTo(successor.pubkey);
  if (compromised && identity.nextKeyHash === hash) return undefined;
  const { pubkey } = identity.event;
  const { all, prior } = await findRivals(account.log, pubkey);
  if (identity.nextKeyHash !== hash) {
    const published = all.find(({ nextKeyHash }) => nextKeyHash === hash);
    if (published) return published;
    throw new Failure(
      `${successor.source} does not hold the key that ${account.name} committed to, whose hash is ${identity.nextKeyHash}. Name the latest successor file with --successor.`,
    );
  }
  const rival = prior ?? all[0];
  if (!rival) return undefined;
  throw new Failure(
    `${describeRival(pubkey, rival)} Nothing was changed. If that key is yours, name its file with --successor. If a thief made it, run ${account.command('rotate', '--compromised')}.`,
  );
}

/** The log's commitment never counted, so it gives way to the one that was published first. */
function recommit(
  log: Log,
  identity: Identity,
  published: Commitment,
  oldKey: Uint8Array | undefined,
): Identity {
  const { pubkey } = identity.event;
  const corrected = {
    ...identity,
    nextKeyHash: published.nextKeyHash,
    createdAt: nextCreatedAt(unixNow(), [identity.event]),
  };
  const event = oldKey ? buildIdentity(corrected, oldKey) : published.identity?.event;
  if (!event) return identity;
  log.moveToHistory(log.identitiesOf(pubkey));
  log.data.imported = log.data.imported.filter((key) => key !== pubkey);
  log.append([event]);
  return { ...corrected, event };
}

/** Where the log lacks the identity of the key in use, the successor's file has it. */
function catchUp({ out }: Invocation, { log, keyInFile }: Account, file: Successor): void {
  const { pubkey } = file.identity;
  if (log.identitiesOf(pubkey).some(({ nextKeyHash }) => nextKeyHash)) return;
  if (log.keys.length > 0 && pubkey !== keyInFile) return;
  out.warn('The signing log is missing or out of date. What it lacks cannot be re-issued.');
  log.addTargets(file);
  log.append([file.identity]);
}

/** Signs everything, and changes no key until it is all in one file. From then on the rotation can only go forward. */
async function begin(run: Invocation, account: Account, options: Options): Promise<Journal> {
  const { log, keyPath } = account;
  const { compromised = false, lost, successor: typed = run.home.successorPath(account.name) } = options;
  const successor = await (options.exported ?? readSuccessor(typed));
  const successorPath = successor.file ? successor.source : run.home.successorPath(account.name);
  if (successor.file) catchUp(run, account, successor.file);
  const logged = log.all('identity').findLast(({ status }) => status !== 'rotated');
  if (!logged)
    throw new Failure(
      `The signing log of ${account.name} is missing. Restore it, or use the successor file that nostr-agent wrote.`,
    );
  const [published, revoked] = await Promise.all([
    vetSuccessor(account, logged, successor, compromised),
    compromised ? [] : endedElsewhere(log, log.liveDelegations(unixNow())),
  ]);
  if (revoked.length > 0)
    run.out.warn(`These were ended elsewhere, so they are not re-issued: ${revoked.join(', ')}.`);
  requireVacant(successorPath, successor.pubkey);

  const sealed = lost ? undefined : KEY_FILE.read(keyPath);
  if (!sealed) run.out.progress('The old key is not at hand, so the successor goes on alone.');
  const secret = await passphrase(!sealed);
  run.out.progress('Opening the keys, and signing...');
  const oldKey = sealed && unseal(sealed, secret, keyPath, 'If the old key is lost, add --lost');
  const newKey = await successor.open();
  const nextKey = generateSecretKey();
  const identity = published ? recommit(log, logged, published, oldKey) : logged;
  const ended = new Set(revoked);
  const events = signRotation({ log, identity, oldKey, newKey, nextKey, compromised, ended, now: unixNow() });

  const { relays, gateways } = log.data;
  const next = { ...seal(nextKey, await successorPassphrase()), identity: events[0], relays, gateways };
  const keys = { active: seal(newKey, secret), successor: next, successorPath };
  const journal = { oldKey: identity.event.pubkey, events, keys };
  JOURNAL_FILE.write(account.journalPath, journal);
  return journal;
}

/** Moves the next successor from the journal to its file. It can be done twice. */
function placeSuccessor(
  { home }: Invocation,
  account: Account,
  { keys, ...journal }: Journal,
  movedTo: string | undefined,
): string | undefined {
  if (!keys) return undefined;
  // The home folder may have moved since, or be mounted elsewhere in another container.
  const recorded = [keys.successorPath, home.successorPath(account.name)].find((one) => existsSync(one));
  const path = movedTo && !isExportedKey(movedTo) ? resolve(movedTo) : (recorded ?? keys.successorPath);
  requireVacant(path, keys.active.pubkey, keys.successor.pubkey);
  SUCCESSOR_FILE.write(path, keys.successor);
  JOURNAL_FILE.write(account.journalPath, journal);
  return path;
}

/** In an emergency, a journal that cannot be read is set aside. It may hold keys. */
function earlierRotation(
  { out }: Invocation,
  account: Account,
  { compromised, again }: Options,
): Journal | undefined {
  const read = account.readJournal();
  if (read.ok) return read.value;
  if (!compromised && !again)
    throw new BadInput(`${read.error}. Restore it, or add --again to set it aside.`);
  out.warn(`${read.error}. It is now ${setAside(account.journalPath)}.`);
  return undefined;
}

/** Whether this command repeats the one that wrote the journal, or asks for a rotation of its own. */
function isRepeat({ log }: Account, { events, keys }: Journal, { compromised, again }: Options): boolean {
  const [{ pubkey, created_at } = { pubkey: '', created_at: 0 }] = events;
  if (again || log.successorOf(pubkey)) return false;
  const isRecent = unixNow() - created_at < GRACE_SECONDS;
  const isUnknown = log.identitiesOf(pubkey).every(({ event }) => log.data.unpublished.includes(event.id));
  if (!compromised) return keys !== undefined || isUnknown || isRecent;
  // Once the new key has been in use, it may be the stolen one.
  const rotated = new Set(events.map(({ id }) => id));
  const hasSigned = log.data.signed.some(
    (event) => event.pubkey === pubkey && event.kind !== KIND.identity && !rotated.has(event.id),
  );
  return isRecent && isUnknown && !hasSigned;
}

interface Outcome {
  readonly journal: Journal;
  readonly resumed: boolean;
  readonly successorPath?: string;
  readonly problems: string[];
}

async function advance(run: Invocation, account: Account, options: Options): Promise<Outcome> {
  const earlier = earlierRotation(run, account, options);
  if (earlier) account.switchKey(earlier);
  const resumed = earlier !== undefined && isRepeat(account, earlier, options);
  if (resumed) run.out.progress('Finishing the rotation that was interrupted...');
  const placed = earlier && !resumed ? placeSuccessor(run, account, earlier, options.successor) : undefined;
  const journal = resumed
    ? earlier
    : await begin(run, account, placed ? { ...options, successor: placed, exported: undefined } : options);
  account.switchKey(journal);
  if (options.compromised && account.identity.gracePeriod > 0)
    amend(account, await account.openKey(), { gracePeriod: 0 });
  if (resumed) account.log.save();
  try {
    return {
      journal,
      resumed,
      successorPath: placeSuccessor(run, account, journal, options.successor),
      problems: [],
    };
  } catch (error) {
    // The next successor is safe in the journal, so the old key's end need not wait for it.
    const problem = `${messageOf(error)} The next successor is still in ${account.journalPath}: run ${account.command('rotate')} with --successor and a file for it.`;
    return { journal, resumed, problems: [problem] };
  }
}

/** An emergency undoes a thief's revocations. One that the log has merely lost looks the same, so each is named. */
async function warnOfRevived({ out }: Invocation, { log, command }: Account, key: string): Promise<void> {
  const live = new Set(log.liveDelegations(unixNow()).map(({ address }) => address.d));
  const earlier = log
    .all('delegation')
    .filter(({ address }) => live.has(address.d) && address.pubkey !== key);
  const revived = await endedElsewhere(
    log,
    lastBy(earlier, ({ address }) => address.d),
  );
  for (const d of revived)
    out.warn(
      `The old key had ended ${d}, which is live again. If that was you, run ${command('revoke', d)}.`,
    );
}

async function rotate(options: Options, command: Command): Promise<void> {
  const run = new Invocation(command);
  // With only the successor's file left, there is no identity here to choose from.
  const name = run.options.as ?? run.home.choose(undefined);
  await askPassphraseEarly(options.lost || !existsSync(run.home.open(name).keyPath));
  loadPassphrase(SUCCESSOR_PASSPHRASE);
  const typed = options.successor;
  const exported = typed && isExportedKey(typed) ? readSuccessor(typed) : undefined;
  // A slow pipe or a prompt must not hold the lock. A failure counts only if the key turns out to be needed.
  await exported?.catch(() => {});
  await run.mendLog(name);
  const { account, journal, resumed, successorPath, problems } = await run.change(name, (locked) =>
    advance(run, locked, { ...options, exported }),
  );
  const publication = await publish(run, account, 'ending');

  const { identity } = account;
  const { pubkey } = identity.event;
  const { oldKey } = journal;
  if (options.compromised) await warnOfRevived(run, account, pubkey);
  const types = journal.events.map((event) => restoreEvent(event).type);
  const count = (type: string): number => types.filter((one) => one === type).length;
  const reissued = { delegations: count('delegation'), attestations: count('attestation') };
  const oldKeyPath = account.oldKeyPath(oldKey);
  const data = {
    pubkey,
    npub: toNpub(pubkey),
    oldKey,
    oldKeyPath,
    resumed,
    reissued,
    successorPath,
    policy: policyFor(identity),
  };
  const lines = [
    `${name} now has the key ${toNpub(pubkey)}`,
    `Services that learn of it stop accepting the old key ${identity.gracePeriod === 0 ? 'at once' : 'within an hour'}.`,
    oldKeyPath
      ? `The old key stays in ${oldKeyPath} until its successor is known to be accepted.`
      : 'The old key is destroyed.',
    `Re-issued: ${reissued.delegations} delegations, ${reissued.attestations} attestations.`,
    successorPath && `The next successor is in ${successorPath}. Move it off this machine.`,
    ...policyLines(identity),
  ];
  if (resumed && options.compromised) {
    const again = account.command('rotate', '--compromised', '--again');
    run.out.warn(`This finished an earlier rotation. If its new key is stolen too, run ${again}.`);
  }
  conclude(run, publication, data, lines, [...problems, ...publication.disputes]);
}

export function addRotate(program: Command): void {
  const command = program
    .command('rotate')
    .description(
      'move to the committed successor key, and re-issue what is live; run it again if it was interrupted',
    )
    .option('--compromised', 'retire the old key at once, with no grace period')
    .option('--lost', 'go on without the old key or its passphrase')
    .option('--again', 'start a new rotation, though the last one is not delivered everywhere')
    .option(
      '--successor <file>',
      'the successor file, which the next one replaces; or an nsec or ncryptsec in a file, or on standard input with -',
    )
    .addOption(relayOption())
    .addOption(gatewayOption())
    .action(rotate);
  examples(command, 'rotate', 'rotate --as bot --compromised --successor /media/usb/bot.json');
}
