import { MAX_URL_CHARS } from '../values/limits.ts';

// Next.js parses a query and writes it anew before any handler runs: "?q=a%20b&flag" arrives as "?q=a+b&flag=".

/** The URL then travels twice, and Node refuses more than 16 KiB of headers. */
const MAX_STATED_CHARS = 4096;

function withMark(parameters: URLSearchParams): string {
  const text = parameters.toString();
  return text && `?${text}`;
}

/** As a form is written, and as it is written from an object, which gathers repeats and puts numbers first. */
function rewritesOf(query: string): string[] {
  const inOrder = new URLSearchParams(query);
  const byName: Record<string, string[][]> = Object.create(null);
  inOrder.forEach((value, name) => (byName[name] ??= []).push([name, value]));
  return [withMark(inOrder), withMark(new URLSearchParams(Object.values(byName).flat()))];
}

/** With its "?", which `search` leaves out of an empty query. */
export const queryOf = ({ href }: URL): string => /^[^?#]*(\?[^#]*)/.exec(href)?.[1] ?? '';

/** Whether an agent should send `X-Nostr-Url`, because a proxy or a framework may lose the URL's spelling. */
export const mayBeRewritten = (url: URL): boolean =>
  url.href.length <= MAX_STATED_CHARS &&
  (/[%^|`{}\\]/.test(url.pathname + url.search) ||
    rewritesOf(url.search).some((query) => query !== url.search));

/** The query of the URL that the caller says it signed, if the one that arrived is just that, written anew. */
export function queryAsSigned(received: string, stated: string | undefined): string {
  if (!stated || stated.length > MAX_URL_CHARS || !URL.canParse(stated)) return received;
  const query = queryOf(new URL(stated));
  return rewritesOf(query).includes(received) ? query : received;
}
