import * as fs from 'node:fs';
import { dirname } from 'node:path';
import type * as z from 'zod';
import { isObject, parseJsonFile } from '../shared/values/json.ts';
import { check } from '../shared/values/schema.ts';
import { BadInput, errorCode, Failure, given } from './failure.ts';

const MAX_FILE_BYTES = 64 * 1024 * 1024;
const REASONS: Readonly<Record<string, string>> = {
  ENOENT: 'there is no such file',
  EISDIR: 'this is a folder',
  EACCES: 'permission denied',
};

/** "-" is standard input. */
export function readBytes(path: string, maxBytes: number = MAX_FILE_BYTES): Uint8Array {
  const chunks: Buffer[] = [];
  let file: number | undefined;
  try {
    file = path === '-' ? 0 : fs.openSync(path, 'r');
    for (let size = 0; size <= maxBytes;) {
      const chunk = Buffer.allocUnsafe(65_536);
      const read = fs.readSync(file, chunk);
      if (read === 0) return Buffer.concat(chunks);
      chunks.push(chunk.subarray(0, read));
      size += read;
    }
  } catch (error) {
    const code = String(errorCode(error));
    throw new BadInput(`${path}: ${REASONS[code] ?? `it cannot be read (${code})`}`);
  } finally {
    if (file) fs.closeSync(file);
  }
  throw new BadInput(`${path}: it is longer than ${maxBytes} bytes`);
}

export const readJsonFile = (path: string, maxBytes?: number): unknown =>
  given(path, parseJsonFile(readBytes(path, maxBytes)));

function flush(path: string): void {
  const file = fs.openSync(path, 'r');
  try {
    fs.fsyncSync(file);
  } finally {
    fs.closeSync(file);
  }
}

/** After a crash the file is whole, old or new. Only its owner can read it. */
export function writePrivate(path: string, text: string): void {
  // One name, so that the next write removes what a killed one left behind. It may hold a key.
  const draft = `${path}.tmp`;
  try {
    fs.mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
    fs.rmSync(draft, { force: true });
    fs.writeFileSync(draft, text, { mode: 0o600, flag: 'wx', flush: true });
    fs.renameSync(draft, path);
    if (process.platform !== 'win32') flush(dirname(path));
  } catch (error) {
    throw new Failure(
      `${path} cannot be written (${String(errorCode(error))}). Check the folder, and run the command again.`,
    );
  }
}

/** One kind of file that the CLI keeps, with its format version. */
export class Format<T extends object> {
  readonly #version: number;
  readonly #schema: z.ZodType<T>;

  constructor(version: number, schema: z.ZodType<T>) {
    this.#version = version;
    this.#schema = schema;
  }

  read(path: string): T | undefined {
    if (!fs.existsSync(path)) return undefined;
    const json = readJsonFile(path);
    const version = isObject(json) ? json.version : undefined;
    if (version === this.#version) return given(path, check(this.#schema, json));
    const isNewer = typeof version === 'number' && version > this.#version;
    throw new BadInput(
      `${path}: ${isNewer ? `it has format ${version}; upgrade nostr-agent` : 'nostr-agent did not write this file'}`,
    );
  }

  write(path: string, value: T): void {
    writePrivate(path, `${JSON.stringify({ version: this.#version, ...value }, null, 2)}\n`);
  }
}
