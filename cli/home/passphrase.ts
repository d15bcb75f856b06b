import { openSync } from 'node:fs';
import { createInterface } from 'node:readline/promises';
import { Writable } from 'node:stream';
import { isatty, ReadStream } from 'node:tty';
import { decodeFile } from '../../shared/values/json.ts';
import { fail, messageOf, ok, type Result } from '../../shared/values/result.ts';
import { printable } from '../../shared/values/text.ts';
import { BadInput, given } from '../failure.ts';
import { readBytes } from '../files.ts';

export const PASSPHRASE = 'NOSTR_AGENT_PASSPHRASE';
export const SUCCESSOR_PASSPHRASE = 'NOSTR_AGENT_SUCCESSOR_PASSPHRASE';

const NO_PASSPHRASE = `Keys are encrypted. Set ${PASSPHRASE} or ${PASSPHRASE}_FILE, or run this in a terminal.`;

function openTerminal(): ReadStream {
  try {
    return new ReadStream(openSync('/dev/tty', 'r'));
  } catch {
    throw new BadInput(NO_PASSPHRASE);
  }
}

/** Standard input may be a pipe that brings a key or a body, while a person sits at the terminal. */
export const hasTerminal = (): boolean => isatty(0) || (isatty(2) && process.platform !== 'win32');

/** Asks without showing what is typed. */
export async function askHidden(question: string): Promise<string> {
  const silent = new Writable({ write: (_chunk, _encoding, done) => done() });
  const input = isatty(0) ? process.stdin : openTerminal();
  const reader = createInterface({ input, output: silent, terminal: true });
  process.stderr.write(question);
  try {
    return await reader.question('');
  } catch {
    throw new BadInput('Nothing was entered.');
  } finally {
    reader.close();
    if (!isatty(0)) input.destroy();
    process.stderr.write('\n');
  }
}

/** A file is read once, because it may be a pipe. */
const fromFiles = new Map<string, Result<string>>();

function readPassphrase(path: string): string {
  const text = given(path, decodeFile(readBytes(path, 4096))).replace(/\r?\n$/, '');
  // To trim it would lock out the keys that were encrypted with it.
  const oddity = !text
    ? 'is empty'
    : text !== text.trim() && 'has spaces or blank lines at an end, which count as part of the passphrase';
  if (oddity) console.error(printable(`Warning: ${path} ${oddity}.`));
  return text;
}

/** From the variable, or from the file that `<variable>_FILE` names. A failure is kept until the passphrase is needed. */
export function loadPassphrase(variable: string): Result<string> {
  const { [variable]: direct, [`${variable}_FILE`]: path } = process.env;
  if (direct || !path) return ok(direct ?? '');
  try {
    if (!fromFiles.has(path)) fromFiles.set(path, ok(readPassphrase(path)));
  } catch (error) {
    fromFiles.set(path, fail(messageOf(error)));
  }
  return fromFiles.get(path)!;
}

export function passphraseIn(variable: string): string | undefined {
  const loaded = loadPassphrase(variable);
  if (!loaded.ok) throw new BadInput(loaded.error);
  return loaded.value || undefined;
}

let typed: string | undefined;

/** A new passphrase is asked for twice, because a mistyped one would lose the key. */
export async function passphrase(isNew = false): Promise<string> {
  const known = passphraseIn(PASSPHRASE) ?? typed;
  if (known) return known;
  if (!hasTerminal()) throw new BadInput(NO_PASSPHRASE);
  const answer = await askHidden(isNew ? 'New passphrase: ' : 'Passphrase: ');
  if (!answer) throw new BadInput('The passphrase must not be empty.');
  if (isNew && (await askHidden('Once more: ')) !== answer)
    throw new BadInput('The two passphrases differ. Nothing was changed.');
  return (typed = answer);
}

/** For a command that is about to take a lock: a slow pipe, or a question that nobody answers, must not hold up the others. */
export async function askPassphraseEarly(isNew = false): Promise<void> {
  if (!passphraseIn(PASSPHRASE) && hasTerminal()) await passphrase(isNew);
}

export const successorPassphrase = async (): Promise<string> =>
  passphraseIn(SUCCESSOR_PASSPHRASE) ?? passphrase();
