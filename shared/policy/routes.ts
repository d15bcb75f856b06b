import type { Need } from '../delegation/scope.ts';
import { originOf, splitUrl } from '../identity/signed-url.ts';
import { type Denial, deny } from '../values/codes.ts';
import { fail, ok, type Result } from '../values/result.ts';
import { quote } from '../values/text.ts';
import { matchPattern, type Params, resembles, segmentsOf } from './paths.ts';
import type { Route, RouteTerms, Service } from './schema.ts';

export interface Match {
  readonly route: Route;
  readonly params: Params;
  /** The policy's origin and the path, without the query. */
  readonly location: string;
  /** What the agent must have signed, in some spelling: the policy's origin, with the path and query. */
  readonly url: string;
}

export const isRead = (method: string): boolean => method === 'GET' || method === 'HEAD';

export const routeName = ({ method = '*', path }: Route): string => `${method} ${path.text}`;

/** The path and query exactly as sent. A URL parser would resolve the dot segments that must be refused. */
function targetOf(url: string, origin: string): string | undefined {
  if (url.startsWith('/')) return url;
  const { authority, target } = splitUrl(url);
  return authority === origin || originOf(authority) === origin ? target : undefined;
}

export function matchRoute(service: Service, method: string, url: string): Result<Match, Denial> {
  const noRoute = (message: string): Result<never, Denial> => fail(deny('no_route', message));
  const target = targetOf(url, service.origin);
  if (target === undefined) return noRoute(`The URL is not on ${service.origin}; call that origin.`);
  const path = target.split('?', 1)[0] || '/';
  const segments = segmentsOf(path);
  if (!segments.ok)
    return noRoute(`Servers read this path in different ways, as ${segments.error}; send its plain form.`);

  // The server behind us may take `/Paid/`, or a HEAD, for the route `GET /paid`. No later route may open it.
  const passed: Route[] = [];
  for (const route of service.routes) {
    const takesMethod = route.method === undefined || route.method === method;
    const params = takesMethod ? matchPattern(route.path, segments.value) : undefined;
    if (!params) {
      if (takesMethod || (method === 'HEAD' && route.method === 'GET')) passed.push(route);
      continue;
    }
    const lookalike = passed.find(
      (earlier) =>
        !(earlier.method === 'GET' && route.method === 'HEAD') && resembles(earlier.path, segments.value),
    );
    if (lookalike) {
      return noRoute(
        `Servers may take this request for ${quote(routeName(lookalike))}; send it in just that form.`,
      );
    }
    return ok({ route, params, location: service.origin + path, url: service.origin + target });
  }
  return noRoute(`The policy has no route for ${quote(`${method} ${path}`)}; check the method and the path.`);
}

export const needOf = (terms: RouteTerms, { params, location }: Match, defaultAction: string): Need => ({
  capability: terms.capability,
  resource: terms.resource?.replace(/\{(\w+)\}/g, (_, name: string) => params.get(name) ?? '') ?? location,
  action: terms.action ?? defaultAction,
});

export function guardsReplay(route: Route, terms: RouteTerms, method: string): boolean {
  const replay = route.replay ?? (terms.price?.requests ? 'all' : 'writes');
  return replay === 'all' || (replay === 'writes' && !isRead(method));
}
