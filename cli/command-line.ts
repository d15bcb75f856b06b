import { basename, dirname } from 'node:path';

/** One word of a command, safe to paste into a POSIX shell. */
export const shellWord = (word: string): string =>
  /^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", `'\\''`)}'`;

/** The program as it was started, because a project's own copy is not on the PATH. */
export function programName(): string {
  if (basename(dirname(process.argv[1] ?? '')) === '.bin') return 'npx nostr-agent';
  const { npm_lifecycle_event: script, npm_package_name: project } = process.env;
  return script === 'cli' && project === 'nostr-agent' ? 'npm run -s cli --' : 'nostr-agent';
}

/** A command for a message, between double quotes. */
export const commandLine = (...words: string[]): string =>
  `"${[programName(), ...words.map(shellWord)].join(' ')}"`;
