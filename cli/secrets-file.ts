import { parseEnv } from 'node:util';
import { decodeFile, isObject, parseStrictJson, tryJson } from '../shared/values/json.ts';
import { fail, ok, type Result } from '../shared/values/result.ts';
import { ownerOf } from './deployment/workers.ts';
import { given } from './failure.ts';
import { readBytes } from './files.ts';

export type Environment = Readonly<Record<string, string | undefined>>;

export const MAX_SECRETS_BYTES = 65_536;

/** A name is shown only if it looks like one, since a secret may stand in its place. */
export const shownName = (name: string): string =>
  /^[A-Za-z]+([_-][A-Za-z]+){0,5}$/.test(name) && name.length <= 32 ? name : 'one entry';

export function parseJsonSecrets(text: string): Result<Record<string, string>> {
  const json = parseStrictJson(text);
  // The rest of the parser's message may quote the file.
  const place = json.ok ? '' : (/^line \d+, column \d+: /.exec(json.error)?.[0] ?? '');
  if (!json.ok && tryJson(text) !== undefined) return fail(`${place}a name appears twice; keep one`);
  if (!json.ok || !isObject(json.value))
    return fail(
      `${place}write JSON such as { "NAME": "value", "OTHER": "value" }, with no comment or last comma`,
    );
  const secrets: [string, string][] = [];
  for (const [name, value] of Object.entries(json.value)) {
    if (typeof value !== 'string') {
      const like = isObject(value) ? String.raw`"{\"weather\":\"<secret>\"}"` : '"1000"';
      return fail(`${shownName(name)}: write the value as one string, like ${like}`);
    }
    secrets.push([name, value]);
  }
  return ok(Object.fromEntries(secrets));
}

/** NAME=value lines. Node's parser passes over a line that it cannot read, so a secret would be missing in silence. */
function parseSecretLines(typed: string): Result<Environment> {
  const text = typed.replace(/\r\n?/g, '\n');
  // It would take an indented comment, or a line of spaces, as part of the next name.
  const secrets = parseEnv(text.replace(/^[ \t]+(?=#|$)/gm, ''));
  for (const [index, line] of text.split('\n').entries()) {
    const name = /^\W*?(?:(?:export|set|env)[\s:]+"?)?(\w+)/i.exec(line)?.[1]?.toUpperCase() ?? '';
    if (!/^\s*#/.test(line) && ownerOf(name) && !Object.hasOwn(secrets, name))
      return fail(`line ${index + 1}: write it as ${name}='value'`);
  }
  return ok(secrets);
}

export const readSecretsText = (path: string): string =>
  given(path, decodeFile(readBytes(path, MAX_SECRETS_BYTES)));

export function readSecretsFile(path: string): Environment {
  const text = readSecretsText(path);
  return given(path, /^\s*[{[]/.test(text) ? parseJsonSecrets(text) : parseSecretLines(text));
}

/** The environment comes first, and then the last file. */
export const loadSecrets = (paths: readonly string[] = []): Environment =>
  Object.fromEntries([...paths.map(readSecretsFile), process.env].flatMap((env) => Object.entries(env)));
