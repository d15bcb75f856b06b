import { asciiJson } from '../../shared/values/text.ts';

/** One line of JSON. Never pass it a header, a body or a URL: each may hold a secret. */
export function log(
  entry: { readonly type: 'decision' | 'outage' | 'error' } & Record<string, unknown>,
): void {
  console.log(asciiJson(entry));
}
