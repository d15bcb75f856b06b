// An allowed answer belongs to its caller. A shared cache that kept it would serve the next one with no decision.

/** A CDN obeys its own header before Cache-Control. Give the name in lower case. */
export const isForSharedCaches = (name: string): boolean =>
  /.-cache-control$|^(surrogate-control|edge-control|x-accel-expires)$/.test(name);

/** What the caller's own cache was told stays. `private="name"` goes, as it lets the rest be shared. */
export function privateCacheControl(value: string | null | undefined): string {
  const kept = (value?.match(/(?:[^,"]|"[^"]*")+/g) ?? [])
    .map((directive) => directive.trim())
    .filter((directive) => directive !== '' && !/^(public|private|s-maxage)\s*(=|$)/i.test(directive));
  return ['private', ...kept].join(', ');
}

export function makePrivate(headers: Headers): void {
  const names: string[] = [];
  headers.forEach((_, name) => names.push(name));
  for (const name of names.filter(isForSharedCaches)) headers.delete(name);
  headers.set('Cache-Control', privateCacheControl(headers.get('cache-control')));
}

/** The same response, or a copy where its headers cannot be changed, as those from `fetch` cannot. */
export function privateResponse(response: Response): Response {
  // A WebSocket's 101 and Response.error() cannot be copied, and no cache keeps them.
  if (response.status < 200) return response;
  try {
    makePrivate(response.headers);
    return response;
  } catch {
    const copy = new Response(response.body, response);
    makePrivate(copy.headers);
    return copy;
  }
}
