import { type Decision, refusalResponse } from '../decisions/decision.ts';
import { readBounded } from '../http/body.ts';
import { nip98Token } from '../identity/nip98.ts';
import { isCredential } from '../l402/headers.ts';
import { fromUtf8, sha256Hex } from '../values/encoding.ts';
import { MAX_API_BODY_BYTES } from '../values/limits.ts';
import { Verifier, type VerifierOptions } from './verifier.ts';

export interface GuardOptions extends VerifierOptions {
  /** The body is held in memory to be hashed. By default, 1 MiB. */
  readonly maxBodyBytes?: number;
  /** Send the gateway the body, not its hash. MCP routes need this. */
  readonly sendBody?: boolean;
}

/** On Workers the token is only known from `env`, so the options may be a function of it. */
type Given<Env> = GuardOptions | ((env: Env) => GuardOptions);

export interface Incoming {
  readonly method: string;
  /** The path and query. The policy supplies the origin, so a proxy may rewrite Host. */
  readonly target: string;
  readonly headers: Iterable<readonly [name: string, value: string]>;
  /** Gives undefined past the limit. */
  readonly read: (maxBytes: number) => Promise<Uint8Array | undefined>;
}

/** Cookies and the service's own credentials are none of the gateway's business. */
const concernsGateway = ([name, value]: readonly [string, string]): boolean =>
  name === 'authorization'
    ? isCredential(value) || nip98Token(value) !== undefined
    : /^(x-nostr-|mcp-(method|name)$|content-(type|encoding)$)/.test(name);

/** Gives the decision that allows the request, or the response that refuses it. */
export async function admit(
  options: GuardOptions,
  { method, target, headers, read }: Incoming,
): Promise<Decision | Response> {
  const { maxBodyBytes = MAX_API_BODY_BYTES, sendBody } = options;
  const bytes = await read(maxBodyBytes);
  if (!bytes) {
    const problem = {
      type: 'about:blank',
      title: 'Content Too Large',
      status: 413,
      detail: `The body is longer than ${maxBodyBytes} bytes.`,
    };
    return Response.json(problem, { status: 413, headers: { 'Content-Type': 'application/problem+json' } });
  }
  const body = sendBody ? fromUtf8(bytes) : undefined;
  const decision = await new Verifier(options).verify({
    method,
    url: target,
    headers: Object.fromEntries([...headers].filter(concernsGateway)),
    ...(body === undefined ? { bodySha256: sha256Hex(bytes) } : { body }),
  });
  return decision.allow ? decision : refusalResponse(decision);
}

function admitRequest<Env>(given: Given<Env>, request: Request, env: Env): Promise<Decision | Response> {
  const { pathname, search } = new URL(request.url);
  const headers: [string, string][] = [];
  request.headers.forEach((value, name) => headers.push([name, value]));
  return admit(typeof given === 'function' ? given(env) : given, {
    method: request.method,
    target: pathname + search,
    headers,
    read: (maxBytes) => readBounded(request.clone().body, maxBytes),
  });
}

/** Wraps a fetch handler, as on Workers. The handler runs only for allowed requests, and gets the decision. */
export function guard<Env = unknown, Context = unknown>(
  options: Given<Env>,
  handler: (request: Request, decision: Decision, env: Env, ctx: Context) => Promise<Response> | Response,
): (request: Request, env: Env, ctx: Context) => Promise<Response> {
  return async (request, env, ctx) => {
    const outcome = await admitRequest(options, request, env);
    return outcome instanceof Response ? outcome : handler(request, outcome, env, ctx);
  };
}

/** For itty-router. The decision is `request.decision`. */
export function ittyGuard<Env = unknown>(
  options: Given<Env>,
): (request: Request, env: Env) => Promise<Response | undefined> {
  return async (request, env) => {
    const outcome = await admitRequest(options, request, env);
    if (outcome instanceof Response) return outcome;
    Object.assign(request, { decision: outcome });
    return undefined;
  };
}

interface HonoContext<Env> {
  readonly req: { readonly raw: Request };
  readonly env: Env;
  set(name: 'decision', decision: Decision): void;
}

/** For Hono. The decision is `c.get('decision')`. */
export function honoGuard<Env = unknown>(
  options: Given<Env>,
): (context: HonoContext<Env>, next: () => Promise<void>) => Promise<Response | void> {
  return async (context, next) => {
    const outcome = await admitRequest(options, context.req.raw, context.env);
    if (outcome instanceof Response) return outcome;
    context.set('decision', outcome);
    return next();
  };
}
