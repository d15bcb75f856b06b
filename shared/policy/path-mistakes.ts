import { quote } from '../values/text.ts';
import { parsePattern } from './paths.ts';

/** One segment as other routers write it, and as a policy does. */
const SEGMENTS: readonly (readonly [RegExp, string])[] = [
  [/^(\*\*|\*\w+|\.\*|\.\+|\(\.[*+]\)|:\w+[*+]|\[\[?\.\.\.\w+\]\]?)$/, '*'],
  [/^(\{(\*+\w*|\w+(\.\.\.|[*+]|:path|=\*\*))\}|<path:\w+>)$/, '*'],
  [/^\$?\{\{?:?(\w+)(:[^{}]*|\?)?\}\}?$/, ':$1'], // OpenAPI, FastAPI, Go
  [/^<(?:\w+:)?(\w+)>$/, ':$1'], // Flask, Django
  [/^\[([A-Za-z_]\w*)\]$/, ':$1'], // Next.js
  [/^:(\w+)(\(.*\)|\{.*\}|\?)$/, ':$1'], // Express, Hono
];

const rewrite = (segment: string): string => {
  const rule = SEGMENTS.find(([pattern]) => pattern.test(segment));
  return rule ? segment.replace(...rule) : segment;
};

const RULE = 'a path has plain segments, ":name" for one whole segment, and a last "*" for the rest';
/** Clients escape braces and angle brackets, so a path that means them as text can too. */
const FOREIGN = /[{}<>]|\[[^\]]*\][+*]|\([^)]*\|/;

/** The fix for a route's path that is written for another router, and would never match what was meant. */
export function foreignPathSyntax(path: string): string | undefined {
  const [, method] = /^([A-Z]+) +\//.exec(path) ?? [];
  const bare = path
    .trim()
    .replace(/^[A-Z]+ +(?=\/)|^https?:\/\/[^/]*/, '')
    .replace(/^\^(.*?)\$?$/, '$1')
    .replace(/^\/?/, '/');
  const plain = bare.split('/').map(rewrite).join('/');
  const isForeign = FOREIGN.test(plain);
  if (plain === path && !isForeign) return undefined;
  // A text as long as a key could be a secret one, pasted in the wrong place.
  const canShow = !isForeign && parsePattern(plain).ok && !/\w{60}/.test(plain);
  const form = canShow ? `write it as ${quote(plain)}` : 'write it like "/city/:name" or "/files/*"';
  return `${form}${method ? `, with "method": ${quote(method)}` : ''}; ${RULE}`;
}
