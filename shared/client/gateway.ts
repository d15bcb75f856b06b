import type * as z from 'zod';
import { type EventReport, eventsAnswerSchema, problemSchema } from '../api/calls.ts';
import { readBounded } from '../http/body.ts';
import type { NostrEvent } from '../nostr/event.ts';
import { fromUtf8 } from '../values/encoding.ts';
import { tryJson } from '../values/json.ts';
import { messageOf } from '../values/result.ts';
import { printable } from '../values/text.ts';

type Fetch = (url: string, init: RequestInit) => Promise<Response>;

export interface GatewayOptions {
  /** Such as `https://auth.example.com`. */
  readonly url: string;
  /** The service's token. */
  readonly token?: string;
  /** By default 20 s, which is longer than the gateway waits for its relays. */
  readonly timeoutMs?: number;
  /** A `fetch`, or on Workers a service binding to the gateway, such as `env.GATEWAY`. */
  readonly fetch?: Fetch | { fetch: Fetch };
}

const MAX_ANSWER_BYTES = 8 * 1024 * 1024;
const USE_A_BINDING = 'give a service binding itself, as in "fetch: env.GATEWAY"';

const whyUnreached = (error: unknown): string =>
  messageOf(error).startsWith('Illegal invocation')
    ? `"fetch" was taken off its object; ${USE_A_BINDING}`
    : 'the gateway could not be reached';

/** It throws unless the gateway answers as documented. The error never holds the token. */
export async function callGateway<T>(
  options: GatewayOptions,
  path: string,
  body: object,
  schema: z.ZodType<T>,
): Promise<T> {
  const { url, token, timeoutMs = 20_000, fetch: via = fetch } = options;
  const send: Fetch = (...args) => ('fetch' in via ? via.fetch(...args) : via(...args));
  const signal = AbortSignal.timeout(timeoutMs);
  let status: number;
  let text: string;
  try {
    const response = await send(url.replace(/\/+$/, '') + path, {
      method: 'POST',
      headers: { 'Content-Type': 'application/json', ...(token && { Authorization: `Bearer ${token}` }) },
      body: JSON.stringify(body),
      redirect: 'manual',
      signal,
    });
    status = response.status;
    text = fromUtf8((await readBounded(response.body, MAX_ANSWER_BYTES)) ?? new Uint8Array()) ?? '';
  } catch (error) {
    throw new Error(
      signal.aborted ? `the gateway did not answer in ${timeoutMs / 1000} s` : whyUnreached(error),
    );
  }
  if (text.startsWith('error code: 1042'))
    throw new Error(`Cloudflare lets no worker fetch another in its zone; ${USE_A_BINDING}`);
  const answer = tryJson(text);
  const parsed = schema.safeParse(answer);
  if (status === 200 && parsed.success) return parsed.data;
  const detail =
    problemSchema.safeParse(answer).data?.detail.slice(0, 300) ?? 'its answer is not as documented';
  throw new Error(`the gateway answered ${status}: ${printable(detail).replace(/\.$/, '')}`);
}

/** `POST /v1/events`. It reports on each event, in order. */
export const postEvents = async (
  gateway: GatewayOptions,
  events: readonly NostrEvent[],
): Promise<EventReport[]> =>
  (await callGateway(gateway, '/v1/events', { events }, eventsAnswerSchema)).events;
