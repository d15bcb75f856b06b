import { sha256 } from '@noble/hashes/sha2.js';
import { readBounded } from '../../shared/http/body.ts';
import type { AgentRequest } from '../../shared/policy/demand.ts';
import type { Service } from '../../shared/policy/schema.ts';
import { fromUtf8 } from '../../shared/values/encoding.ts';
import { isObject, parseJsonFile, tryJson } from '../../shared/values/json.ts';
import { MAX_API_BODY_BYTES, MAX_EVENTS_PER_CALL } from '../../shared/values/limits.ts';
import { quote } from '../../shared/values/text.ts';
import type { Call } from './isolate.ts';
import { Problem } from './problem.ts';

export async function readBody(request: Request, maxBytes: number): Promise<Uint8Array> {
  const tooLarge = (): Problem => new Problem(413, `The body is longer than ${maxBytes} bytes.`);
  const length = request.headers.get('content-length');
  if (Number(length) > maxBytes) throw tooLarge();
  try {
    // The runtime holds a body to its stated length, and reads it faster in one go.
    const body = length
      ? new Uint8Array(await request.arrayBuffer())
      : await readBounded(request.body, maxBytes);
    if (body && body.length <= maxBytes) return body;
  } catch {
    throw new Problem(400, 'The body ended early; send it again.');
  }
  throw tooLarge();
}

export async function readJson(request: Request): Promise<unknown> {
  const bytes = await readBody(request, MAX_API_BODY_BYTES);
  let json = tryJson(fromUtf8(bytes) ?? '');
  if (json === undefined) {
    const slow = parseJsonFile(bytes);
    if (!slow.ok) throw new Problem(400, `The body must be JSON: ${slow.error}.`);
    json = slow.value;
  }
  if (isObject(json) && Array.isArray(json.events) && json.events.length > MAX_EVENTS_PER_CALL) {
    throw new Problem(413, `events: send at most ${MAX_EVENTS_PER_CALL} events in one call.`);
  }
  return json;
}

export function readQuery(request: Request): Record<string, string> {
  const entries = [...new URL(request.url).searchParams];
  const repeated = entries.find(([name], at) => entries.findIndex(([other]) => other === name) < at);
  if (repeated) throw new Problem(400, `The parameter ${quote(repeated[0])} appears twice.`);
  return Object.fromEntries(entries.filter(([, value]) => value !== ''));
}

/** The path and query of a request, as the runtime received them. */
export const targetOf = ({ url }: Request): string => url.slice(url.indexOf('/', 'https://'.length));

/** An agent's request that came to the gateway itself, or whose headers and body a proxy has passed on. */
export const agentRequest = (
  request: Request,
  method: string,
  url: string,
  body: Uint8Array,
): AgentRequest => ({
  method,
  url,
  header: (name) => request.headers.get(name) ?? undefined,
  body,
  bodyHash: sha256(body),
});

export function serviceFor({ isolate, env }: Call, token: string | null | undefined, where: string): Service {
  const name = token ? isolate.secrets(env).serviceFor(token) : undefined;
  const service = name === undefined ? undefined : isolate.policy.services.get(name);
  if (service) return service;
  const problem =
    name === undefined
      ? `Send a token from SERVICE_TOKENS in ${where}.`
      : `The policy has no service ${quote(name)}.`;
  throw new Problem(401, problem, { 'WWW-Authenticate': 'Bearer' });
}

export const bearerService = (call: Call, { headers }: Request): Service =>
  serviceFor(
    call,
    /^Bearer +(\S+)$/i.exec(headers.get('authorization') ?? '')?.[1],
    '"Authorization: Bearer <token>"',
  );

/** Whom a rate limit applies to. One IPv6 customer holds a whole /64. */
export function callerAddress({ headers }: Request): string {
  const address = headers.get('cf-connecting-ip') ?? '';
  if (!address.includes(':')) return address;
  const [head = '', tail = ''] = address.split('::');
  const groups = (part: string): string[] => part.split(':').filter((group) => group !== '');
  const zeros = Array.from({ length: 8 - groups(head).length - groups(tail).length }, () => '0');
  return [...groups(head), ...zeros, ...groups(tail)].slice(0, 4).join(':');
}
