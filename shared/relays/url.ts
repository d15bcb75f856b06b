import { fail, ok, type Result } from '../values/result.ts';

export function parseRelayUrl(typed: string): Result<string> {
  const text = typed.trim();
  const url = text.length <= 512 && URL.canParse(text) ? new URL(text) : undefined;
  if (!url || !/^wss?:$/.test(url.protocol) || url.hash || url.username || url.password) {
    return fail('use a relay URL such as "wss://relay.example.com"');
  }
  return ok(url.pathname === '/' && !url.search ? `${url.protocol}//${url.host}` : url.href);
}

/** A private relay's query may hold a token, so it is never shown. */
export const relayName = (url: string): string => url.split('?', 1)[0] ?? url;
