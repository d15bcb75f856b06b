import { bytesToHex } from '@noble/hashes/utils.js';
import { utf8 } from '../values/encoding.ts';
import { MAX_URL_CHARS } from '../values/limits.ts';
import { printable } from '../values/text.ts';

// Clients, Cloudflare and workerd each respell a URL before a verifier sees it. This file says which spellings are one URL.

/** Each one costs a signature check. */
export const MAX_SPELLINGS = 24;

/** Splits off the origin. The rest stays as written, since a URL parser would resolve dot segments. */
export function splitUrl(url: string): { authority: string; target: string } {
  const [authority = ''] = /^https?:\/\/[^/?#\\@\s]+(?=[/?]|$)/i.exec(url) ?? [];
  return { authority, target: url.slice(authority.length) };
}

export const originOf = (authority: string): string =>
  URL.canParse(authority) ? new URL(authority).origin : authority;

function pathAndQuery(target: string): [path: string, query: string] {
  const mark = target.indexOf('?');
  return mark < 0 ? [target, ''] : [target.slice(0, mark), target.slice(mark)];
}

const escape = (text: string): string => bytesToHex(utf8(text)).toUpperCase().replace(/../g, '%$&');

// Escapes, and what has no place in a URL unescaped. A last space is left out, because parsers drop it.
const IN_PATH = /%[0-9a-fA-F]{2}|[%"<>^`{|}]| (?!$)|[^\0-\x7f]+/g;
const IN_QUERY = /%[0-9a-fA-F]{2}|[%"<>^`{|}'\\]| (?!$)|[^\0-\x7f]+/g;

function normalPiece(piece: string): string {
  // Marked, or "%%32%36" would turn into "%26".
  if (piece === '%') return '%_';
  if (!piece.startsWith('%')) return escape(piece);
  const character = String.fromCharCode(parseInt(piece.slice(1), 16));
  return /[\w.~-]/.test(character) ? character : piece.toUpperCase();
}

/** Only for comparing. A delimiter and its escape stay apart, as do "+" and a space. */
function normalForm(url: string): string {
  const { authority, target } = splitUrl(url);
  const [path, query] = pathAndQuery(target);
  return (
    originOf(authority) + (path.replace(IN_PATH, normalPiece) || '/') + query.replace(IN_QUERY, normalPiece)
  );
}

/** Whether every server reads the two alike. Give two full URLs, or two paths with their queries. */
export const isSameUrl = (one: string, other: string): boolean =>
  one === other || normalForm(one) === normalForm(other);

/** Whether a URL that a caller says it signed is the one that arrived. No client sends a fragment. */
export const namesUrl = (stated: string, received: string): boolean =>
  stated === received || (stated.length <= MAX_URL_CHARS && isSameUrl(stated.split('#', 1)[0]!, received));

/** Undoes one thing that may have been done on the way. */
type Undo = (target: string) => string;

function unescape(escapes: string): string {
  try {
    return decodeURIComponent(escapes);
  } catch {
    return escapes;
  }
}

const inPath =
  (pattern: RegExp): Undo =>
  (target) => {
    const [path, query] = pathAndQuery(target);
    return path.replace(pattern, unescape) + query;
  };
const inQuery =
  (pattern: RegExp): Undo =>
  (target) => {
    const [path, query] = pathAndQuery(target);
    return path + query.replace(pattern, unescape);
  };
const anywhere =
  (pattern: RegExp): Undo =>
  (target) =>
    target.replace(pattern, unescape);

const BY_URL_PARSER = [inQuery(/%27/g), inPath(/%5E/g), inPath(/%7[BD]|%60/g), anywhere(/%22|%3[CE]/g)];
const BY_CLOUDFLARE = [anywhere(/%7C/g), inQuery(/%5[CE]|%60|%7[BD]/g)];
const BY_CLIENT = [anywhere(/(%[89A-F][0-9A-F])+/gi), anywhere(/%20/g)];
const CASE_AND_TILDE: Undo[] = [
  (target) => target.replace(/%[0-9A-F]{2}/g, (found) => found.toLowerCase()),
  (target) => target.replaceAll('~', '%7e'),
  (target) => target.replaceAll('~', '%7E'),
];
const UNDOS = [...BY_URL_PARSER, ...BY_CLOUDFLARE, ...BY_CLIENT, ...CASE_AND_TILDE];

function* subsets<T>(items: readonly T[]): Generator<T[]> {
  for (let mask = 1; mask < 2 ** items.length && mask <= 2 * MAX_SPELLINGS; mask++)
    yield items.filter((_, at) => at < 8 && (mask >> at) & 1);
}

/** The likeliest first. */
function* guesses(target: string): Generator<string> {
  const undo = (undos: readonly Undo[]): string => undos.reduce((text, step) => step(text), target);
  yield target;
  yield undo(BY_URL_PARSER);
  yield undo([...BY_URL_PARSER, ...BY_CLOUDFLARE]);
  yield undo([...BY_URL_PARSER, ...BY_CLOUDFLARE, ...BY_CLIENT]);
  yield undo([...BY_URL_PARSER, ...BY_CLOUDFLARE, ...CASE_AND_TILDE]);
  const possible = UNDOS.filter((step) => step(target) !== target);
  for (const step of possible) yield step(target);
  for (const steps of subsets(possible)) yield undo(steps);
  // The client may have escaped a character in one place, and not in another.
  const escapes = /%(2[27]|3[CE]|5E|60|7[BCD])/g;
  for (const places of subsets([...target.matchAll(escapes)].map(({ index }) => index)))
    yield target.replace(escapes, (found, _, at: number) => (places.includes(at) ? unescape(found) : found));
}

/** What a client may have signed, given the URL that arrived. That one comes first, and all are the same URL. */
export function* spellingsOf(received: string): Generator<string> {
  yield received;
  const { authority, target } = splitUrl(received);
  const seen = new Set([target]);
  const isRoot = /^\/?(\?|$)/.test(target);
  for (const guess of guesses(target.startsWith('/') ? target : `/${target}`)) {
    for (const form of isRoot ? [guess, guess.slice(1)] : [guess]) {
      if (seen.has(form) || !isSameUrl(authority + form, received)) continue;
      yield authority + form;
      if (seen.add(form).size === MAX_SPELLINGS) return;
    }
  }
}

/** For a refusal, which a proxy may have to fit into a header. */
export const showUrl = (url: string): string => printable(url.length > 300 ? `${url.slice(0, 300)}...` : url);
