// Any page may call a proxied route. Cookies open nothing here, so a page can do no more than its key could elsewhere.

/** The method that a browser asks leave to use, if this is a preflight. A browser cannot sign one. */
export function preflightMethod({ method, headers }: Request): string | undefined {
  const isPreflight = method === 'OPTIONS' && headers.has('origin') && !headers.has('x-nostr-sig');
  return (isPreflight && headers.get('access-control-request-method')) || undefined;
}

/** It allows whatever is asked, so that the request itself gets a refusal that the page can read. */
export function preflightResponse({ headers }: Request, method: string): Response {
  const names = headers.get('access-control-request-headers');
  return new Response(null, {
    status: 204,
    headers: {
      'Access-Control-Allow-Origin': '*',
      'Access-Control-Allow-Methods': method,
      // Named one by one, because "*" does not cover Authorization.
      ...(names && { 'Access-Control-Allow-Headers': names }),
      'Access-Control-Max-Age': '7200',
      Vary: 'Access-Control-Request-Method, Access-Control-Request-Headers',
    },
  });
}

/** Lets a page read the answer, unless the upstream has said who may. */
export function exposeToPages(request: Request, { headers }: Response): void {
  if (!request.headers.has('origin') || headers.has('access-control-allow-origin')) return;
  headers.set('Access-Control-Allow-Origin', '*');
  headers.set('Access-Control-Expose-Headers', 'WWW-Authenticate, Retry-After, Mcp-Session-Id, *');
}
