import { equalBytes } from '@noble/curves/utils.js';
import { sha256, sha384, sha512 } from '@noble/hashes/sha2.js';
import { readBounded } from '../http/body.ts';
import { fromBase64, fromUtf8 } from '../values/encoding.ts';
import { isObject, tryJson } from '../values/json.ts';
import { orTimeout } from '../values/waiting.ts';

const MAX_REFUSAL_BYTES = 16_384;
const REFUSAL_WAIT_MS = 2000;
/** The strongest first. */
const INTEGRITY_HASHES = { sha512, sha384, sha256 };

const kept = new WeakMap<object, unknown[]>();

/** Keeps things from the garbage collector for as long as the response's body can be read. */
export function keepWith({ body }: Response, ...things: unknown[]): void {
  if (body) kept.set(body, [kept.get(body), ...things]);
}

export const discard = (response: Response): void => void response.body?.cancel().catch(() => {});

/** Some releases of Node cancel a response's body when its clone is collected. */
function copyOf(response: Response): Response {
  const copy = response.clone();
  keepWith(response, copy);
  return copy;
}

/** The decision code in a gateway's refusal. The response stays unread. */
export async function refusalCode(response: Response): Promise<unknown> {
  const copy = copyOf(response);
  const reading = readBounded(copy.body, MAX_REFUSAL_BYTES).finally(() => discard(copy));
  const bytes = await orTimeout(reading, REFUSAL_WAIT_MS).catch(() => undefined);
  const answer = bytes && tryJson(fromUtf8(bytes) ?? '');
  return isObject(answer) ? answer.code : undefined;
}

/** The `integrity` option, by the rules of Subresource Integrity. */
export async function checkIntegrity(response: Response, integrity: string): Promise<void> {
  if (!response.body) throw new TypeError('The response has no body to check its integrity on');
  const bytes = new Uint8Array(await copyOf(response).arrayBuffer());
  const given = [...integrity.matchAll(/(?<!\S)(sha\d+)-([^\s?]*)/gi)];
  for (const [name, hash] of Object.entries(INTEGRITY_HASHES)) {
    const expected = given.filter(([, named = '']) => named.toLowerCase() === name);
    if (expected.length === 0) continue;
    const digest = hash(bytes);
    if (expected.some(([, , text = '']) => equalBytes(fromBase64(text) ?? new Uint8Array(), digest))) return;
    throw new TypeError('The response does not match the "integrity" option');
  }
}

/** Each hop is a fetch of its own, so the platform does not know that this one came after a redirect. */
export function asRedirected(response: Response, type: string): Response {
  const clone = response.clone.bind(response);
  const value = (given: unknown): PropertyDescriptor => ({ value: given, configurable: true });
  return Object.defineProperties(response, {
    redirected: value(true),
    type: value(type),
    clone: value(() => asRedirected(clone(), type)),
  });
}
