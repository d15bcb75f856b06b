import { type Decision, decisionOf, refusalResponse } from '../decisions/decision.ts';
import { overridesMethod } from '../http/overrides.ts';
import { nip98Token } from '../identity/nip98.ts';
import { isCredential } from '../l402/headers.ts';
import { deny } from '../values/codes.ts';
import { fromUtf8, sha256Hex } from '../values/encoding.ts';
import { MAX_API_BODY_BYTES } from '../values/limits.ts';
import { quote } from '../values/text.ts';
import { Verifier, type VerifierOptions } from './verifier.ts';

export interface GuardOptions extends VerifierOptions {
  /** The body is held in memory to be hashed. By default, 1 MiB. */
  readonly maxBodyBytes?: number;
  /** Send the gateway the body, not its hash. MCP routes need this. */
  readonly sendBody?: boolean;
  /** The start of the path, such as `/api`, where it is cut off before the guard sees the request. */
  readonly basePath?: string;
}

export interface Incoming {
  /** The framework's objects for this one request. A later guard finds on them what an earlier one learnt. */
  readonly carriers: readonly object[];
  readonly method: string;
  /** The path and query. The policy supplies the origin, so a proxy may rewrite Host. */
  readonly target: string;
  readonly headers: readonly (readonly [name: string, value: string])[];
  /** May give undefined past the limit. */
  readonly read: (maxBytes: number) => Promise<Uint8Array | undefined>;
}

/** Kept on the request, so it ends with it, and no other request can claim it. */
interface Learnt {
  body?: Promise<Uint8Array | undefined>;
  readonly decisions: Map<string, Promise<Decision>>;
}

// A property and not a WeakMap, because itty-router and Next.js hand on a Proxy of the request.
const LEARNT = Symbol('nostr-agent guard');

function learntOf(carriers: readonly { [LEARNT]?: Learnt }[]): Learnt {
  const value = carriers.find((carrier) => carrier[LEARNT])?.[LEARNT] ?? { decisions: new Map() };
  for (const carrier of carriers) Reflect.defineProperty(carrier, LEARNT, { value, configurable: true });
  return value;
}

/** Cookies and the service's own credentials are none of the gateway's business. */
const concernsGateway = ([name, value]: readonly [string, string]): boolean =>
  name === 'authorization'
    ? isCredential(value) || nip98Token(value) !== undefined
    : /^(x-nostr-|mcp-(method|name)$|content-(type|encoding)$)/.test(name);

function tooLarge(maxBytes: number): Response {
  const detail = `The body is longer than ${maxBytes} bytes.`;
  return Response.json(
    { type: 'about:blank', title: 'Content Too Large', status: 413, detail },
    { status: 413, headers: { 'Content-Type': 'application/problem+json' } },
  );
}

/** Gives the decision that allows the request, or the response that refuses it. */
export async function admit(
  options: GuardOptions,
  { carriers, method, target, headers, read }: Incoming,
): Promise<Decision | Response> {
  const { maxBodyBytes = MAX_API_BODY_BYTES, sendBody, basePath = '' } = options;
  if (!/^(\/[^?#]*)?$/.test(basePath)) throw new TypeError('basePath must be a path, such as "/api"');
  // No size is over NaN, and none is under it, so a part of the body would pass for the whole.
  if (!(maxBodyBytes >= 0)) throw new TypeError('maxBodyBytes must be a number of bytes, such as 1048576');
  const [override] = headers.find(([name, value]) => overridesMethod(name, value, method)) ?? [];
  if (override) {
    const message = `The header ${quote(override)} names another method; sign and send that method itself.`;
    return refusalResponse(decisionOf(deny('no_route', message)));
  }

  const learnt = learntOf(carriers);
  const bytes = await (learnt.body ??= read(maxBodyBytes));
  if (!bytes || bytes.length > maxBodyBytes) return tooLarge(maxBodyBytes);

  // A mounted app sees its own root as "/". That is `/api`, as Hono and Next.js route it.
  const base = basePath.replace(/\/$/, '');
  const url = base ? base + target.replace(/^\/(?=\?|$)/, '') : target;
  // Asked twice, the gateway would take the request for a replay, or count it twice.
  const question = JSON.stringify([options.url, options.token, method, url]);
  let decided = learnt.decisions.get(question);
  if (!decided) {
    const body = sendBody ? fromUtf8(bytes) : undefined;
    decided = new Verifier(options).verify({
      method,
      url,
      headers: Object.fromEntries(headers.filter(concernsGateway)),
      ...(body === undefined ? { bodySha256: sha256Hex(bytes) } : { body }),
    });
    learnt.decisions.set(question, decided);
  }
  const decision = await decided;
  return decision.allow ? decision : refusalResponse(decision);
}
