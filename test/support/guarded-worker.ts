import { Hono } from 'hono';
import { guard, honoGuard } from '../../shared/index.ts';

const optionsFor = (fetch, { TOKEN }) => ({ url: 'https://gateway', token: TOKEN, fetch });
const bound = (env) => optionsFor(env.GATEWAY, env);
/** What a binding answers has headers that cannot be changed. */
const passOn = (request, env) => env.SERVICE.fetch('https://service', { headers: { 'X-Url': request.url } });

const APPS = {
  guard: guard(bound, (request, _, env) => passOn(request, env)),
  Hono: new Hono().use(honoGuard(bound)).all('*', (c) => passOn(c.req.raw, c.env)).fetch,
  unbound: guard(
    (env) => optionsFor(env.GATEWAY.fetch, env),
    () => new Response(),
  ),
};

export default { fetch: (request, env, ctx) => APPS[request.headers.get('x-app')](request, env, ctx) };
