import { existsSync, readdirSync } from 'node:fs';
import { homedir } from 'node:os';
import { join, resolve } from 'node:path';
import { IDENTITY_D } from '../../shared/events/identity.ts';
import { parsePublicKey } from '../../shared/nostr/keys.ts';
import { commandLine } from '../command-line.ts';
import { BadInput } from '../failure.ts';
import { Account } from './account.ts';
import { withLock } from './lock.ts';

const DEFAULT_DIR = join(homedir(), '.nostr-agent');

/** The folder that holds this machine's identities. */
export class Home {
  readonly dir: string;

  constructor(dir?: string) {
    this.dir = resolve(dir || DEFAULT_DIR);
  }

  /** A command for a message, with the --as and --home that it needs to act on the same identity. */
  command(name: string | undefined, ...words: string[]): string {
    const { NOSTR_AGENT_AS: actor, NOSTR_AGENT_HOME: dir } = process.env;
    const needsName = name !== undefined && name !== (actor ?? this.names().join());
    const needsDir = this.dir !== resolve(dir || DEFAULT_DIR);
    return commandLine(
      ...words,
      ...(needsName ? ['--as', name] : []),
      ...(needsDir ? ['--home', this.dir] : []),
    );
  }

  dirOf(name: string): string {
    if (!IDENTITY_D.test(name))
      throw new BadInput(
        'A name is 2 to 128 of a-z, 0-9, ".", "_" and "-", with a letter or digit at each end.',
      );
    return join(this.dir, 'identities', name);
  }

  successorPath(name: string): string {
    return join(this.dir, 'successors', `${name}.json`);
  }

  names(): string[] {
    const dir = join(this.dir, 'identities');
    const holds = (name: string): boolean =>
      ['key.json', 'log.json', 'rotation.json'].some((file) => existsSync(join(dir, name, file)));
    return existsSync(dir)
      ? readdirSync(dir)
          .filter((name) => IDENTITY_D.test(name) && holds(name))
          .sort()
      : [];
  }

  /** The identity that `--as` names, or else the only one. */
  choose(name: string | undefined): string {
    const names = this.names();
    const chosen = name ?? (names.length === 1 ? names[0] : undefined);
    if (chosen !== undefined && names.includes(chosen)) return chosen;
    if (names.length === 0)
      throw new BadInput(
        `There is no identity in ${this.dir}. Make one, as in ${this.command(undefined, 'identity', 'create', name && IDENTITY_D.test(name) ? name : 'acme', '--capability', 'weather')}.`,
      );
    throw new BadInput(`Say who acts, with --as and one of: ${names.join(', ')}.`);
  }

  /** To read only. */
  open(name: string): Account {
    return new Account(name, this.dirOf(name), (...words) => this.command(name, ...words));
  }

  /** To change, with no other command in the way. */
  change<T>(name: string, work: (account: Account) => Promise<T>): Promise<T> {
    return withLock(this.dirOf(name), () => work(this.open(name)));
  }

  /** A key as a person gives it: hex, npub, or the name of an identity here. */
  keyOf(typed: string): string {
    const parsed = parsePublicKey(typed);
    if (parsed.ok) return parsed.value;
    const local = this.names().includes(typed) ? this.open(typed).pubkey : undefined;
    if (!local)
      throw new BadInput(
        `A key was not understood: ${parsed.error}, or the name of an identity on this machine.`,
      );
    return local;
  }
}
