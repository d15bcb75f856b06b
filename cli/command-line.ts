import { basename, dirname } from 'node:path';

/** One word of a command, safe to paste into a POSIX shell. */
export const shellWord = (word: string): string =>
  /^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", `'\\''`)}'`;

/** The program as it was started, because a project's own copy is not on the PATH. */
export function programName(): string {
  const script = process.argv[1] ?? '';
  if (basename(dirname(script)) === '.bin') return 'npx nostr-agent';
  return basename(script) === 'main.ts' ? 'npm run -s cli --' : 'nostr-agent';
}

/** A command for a message, between double quotes. */
export const commandLine = (...words: string[]): string =>
  `"${[programName(), ...words.map(shellWord)].join(' ')}"`;
