import { type Decision, refusalResponse } from '../../../shared/decisions/decision.ts';
import { nip98Token } from '../../../shared/identity/nip98.ts';
import { isCredential } from '../../../shared/l402/headers.ts';
import type { Policy } from '../../../shared/policy/policy.ts';
import { isRead, matchRoute } from '../../../shared/policy/routes.ts';
import type { Service } from '../../../shared/policy/schema.ts';
import { decide } from '../decide/decide.ts';
import { agentRequest, readBody, targetOf } from '../incoming.ts';
import type { Call } from '../isolate.ts';
import { log } from '../log.ts';
import { Problem } from '../problem.ts';
import { agentHeaders, isAgentHeader, plainName } from './agent-headers.ts';
import { withListedTools } from './tool-list.ts';

const PER_CONNECTION = [
  'connection',
  'keep-alive',
  'te',
  'trailer',
  'transfer-encoding',
  'upgrade',
  'expect',
  'proxy-authorization',
  'host',
  'content-length',
];
/** With these, a server would run another request than the one that was decided. */
const OVERRIDES = [
  'x-http-method-override',
  'x-http-method',
  'x-method-override',
  'x-original-url',
  'x-rewrite-url',
];
const GATEWAYS_OWN = [
  'x-gateway-secret',
  'forwarded',
  'x-forwarded-host',
  'x-forwarded-proto',
  'x-nostr-chain',
];
const WITHHELD = new Set([...PER_CONNECTION, ...OVERRIDES, ...GATEWAYS_OWN]);

/** The proxied service whose origin this request is for. */
export function proxiedService({ proxied }: Policy, request: Request): Service | undefined {
  if (proxied.size === 0) return undefined;
  const forwarded = request.headers.get('x-forwarded-host')?.toLowerCase() ?? '';
  return proxied.get(new URL(request.url).host) ?? proxied.get(forwarded);
}

/** Where a proxy in front hides the host, or in a local run, there is no doubt if only one service is proxied. */
export const soleProxiedService = ({ proxied }: Policy): Service | undefined =>
  proxied.size === 1 ? [...proxied.values()][0] : undefined;

export const routesTo = (service: Service, request: Request): boolean =>
  matchRoute(service, request.method, targetOf(request)).ok;

function upstreamHeaders(
  { headers: sent }: Request,
  service: Service,
  decision: Decision,
  secret: string | undefined,
): Headers {
  const perConnection = (sent.get('connection') ?? '').split(',').map((name) => plainName(name.trim()));
  const isWithheld = (name: string, value: string): boolean =>
    WITHHELD.has(plainName(name)) ||
    perConnection.includes(plainName(name)) ||
    isAgentHeader(name) ||
    (name === 'authorization' && (isCredential(value) || nip98Token(value) !== undefined));

  const headers = new Headers([
    ...[...sent].filter(([name, value]) => !isWithheld(name, value)),
    ...agentHeaders(decision),
  ]);
  const { host, protocol } = new URL(service.origin);
  headers.set('X-Forwarded-Host', host);
  headers.set('X-Forwarded-Proto', protocol.slice(0, -1));
  if (secret) headers.set('X-Gateway-Secret', secret);
  if (decision.tools) headers.set('Accept-Encoding', 'identity');
  return headers;
}

export async function proxy(request: Request, call: Call, service: Service): Promise<Response> {
  const { method } = request;
  const target = targetOf(request);
  const secret = call.isolate.secrets(call.env).upstream.get(service.name);
  const body = await readBody(request, service.maxBodyBytes);
  if (isRead(method) && body.length > 0) throw new Problem(400, `A ${method} request cannot have a body.`);
  const decision = await decide(call, service, agentRequest(request, method, target, body), {
    door: 'proxy',
  });
  if (!decision.allow) return refusalResponse(decision);

  const response = await fetch(`${service.upstream}${target}`, {
    method,
    headers: upstreamHeaders(request, service, decision, secret),
    body: isRead(method) ? undefined : body,
    // A redirect would carry the gateway's secret to wherever it points.
    redirect: 'manual',
  }).catch(() => {
    log({ type: 'outage', object: 'upstream', service: service.name });
    throw new Problem(502, 'The service behind the gateway is not answering; try again shortly.');
  });
  return decision.tools ? withListedTools(response, decision.tools) : response;
}
