import * as fs from 'node:fs';
import { resolve } from 'node:path';
import { publicKeyOf } from '../shared/nostr/keys.ts';
import { decodeFile } from '../shared/values/json.ts';
import { Failure, given } from './failure.ts';
import { readBytes } from './files.ts';
import { type Successor, SUCCESSOR_FILE, unseal } from './home/key-file.ts';
import { SUCCESSOR_PASSPHRASE, successorPassphrase } from './home/passphrase.ts';
import { readSecretKey } from './key-input.ts';

export interface SuccessorKey {
  /** For a message. */
  readonly source: string;
  readonly pubkey: string;
  /** Absent where the key comes as a Nostr app exports it. */
  readonly file?: Successor;
  open(): Promise<Uint8Array>;
}

/** Only a file of our own form is ever replaced by the next successor. */
export function isExportedKey(path: string): boolean {
  const there = path === '-' ? undefined : fs.statSync(path, { throwIfNoEntry: false });
  if (!there) return path === '-';
  return !there.isFile() || !/"identity":\s*\{/.test(given(path, decodeFile(readBytes(path))));
}

export async function readSuccessor(typed: string): Promise<SuccessorKey> {
  const source = typed === '-' ? 'Standard input' : resolve(typed);
  if (isExportedKey(typed)) {
    const secretKey = await readSecretKey(typed, SUCCESSOR_PASSPHRASE);
    return { source, pubkey: publicKeyOf(secretKey), open: async () => secretKey };
  }
  const file = SUCCESSOR_FILE.read(source);
  if (!file)
    throw new Failure(
      `${source} is missing. Bring the successor key back, and name its file with --successor.`,
    );
  const fix = `If it has a passphrase of its own, set ${SUCCESSOR_PASSPHRASE}`;
  return {
    source,
    pubkey: file.pubkey,
    file,
    open: async () => unseal(file, await successorPassphrase(), source, fix),
  };
}

/** Fails unless the file is absent, or holds one of these keys. */
export function requireVacant(path: string, ...keys: string[]): void {
  if (!fs.existsSync(path)) return;
  if (isExportedKey(path) || !keys.includes(SUCCESSOR_FILE.read(path)?.pubkey ?? ''))
    throw new Failure(`${path} holds another key. Move it away, or name another file with --successor.`);
}
