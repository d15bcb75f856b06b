import { createInterface } from 'node:readline/promises';
import { Writable } from 'node:stream';
import { decodeFile } from '../../shared/values/json.ts';
import { BadInput, given } from '../failure.ts';
import { readBytes } from '../files.ts';

export const PASSPHRASE = 'NOSTR_AGENT_PASSPHRASE';
export const SUCCESSOR_PASSPHRASE = 'NOSTR_AGENT_SUCCESSOR_PASSPHRASE';

/** Asks without showing what is typed. */
export async function askHidden(question: string): Promise<string> {
  const silent = new Writable({ write: (_chunk, _encoding, done) => done() });
  const reader = createInterface({ input: process.stdin, output: silent, terminal: true });
  process.stderr.write(question);
  try {
    return await reader.question('');
  } catch {
    throw new BadInput('Nothing was entered.');
  } finally {
    reader.close();
    process.stderr.write('\n');
  }
}

/** From the variable, or from the file that `<variable>_FILE` names. */
export function passphraseIn(variable: string): string | undefined {
  const { [variable]: direct, [`${variable}_FILE`]: path } = process.env;
  return (
    direct || (path && given(path, decodeFile(readBytes(path, 4096))).replace(/\r?\n$/, '')) || undefined
  );
}

let typed: string | undefined;

/** A new passphrase is asked for twice, because a mistyped one would lose the key. */
export async function passphrase(isNew = false): Promise<string> {
  const known = passphraseIn(PASSPHRASE) ?? typed;
  if (known) return known;
  if (!process.stdin.isTTY)
    throw new BadInput(
      `Keys are encrypted. Set ${PASSPHRASE} or ${PASSPHRASE}_FILE, or run this in a terminal.`,
    );
  const answer = await askHidden(isNew ? 'New passphrase: ' : 'Passphrase: ');
  if (!answer) throw new BadInput('The passphrase must not be empty.');
  if (isNew && (await askHidden('Once more: ')) !== answer)
    throw new BadInput('The two passphrases differ. Nothing was changed.');
  return (typed = answer);
}

export const successorPassphrase = async (): Promise<string> =>
  passphraseIn(SUCCESSOR_PASSPHRASE) ?? passphrase();
