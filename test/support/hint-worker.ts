import gateway, * as real from '../../workers/gateway/index.ts';

export { Meter } from '../../workers/gateway/index.ts';

// The real gateway, noting the hint that each caller gives each namespace. Locally its objects share the isolate.
const seen = new Set<string>();

const watched = (caller: string, env) => ({
  ...env,
  ...Object.fromEntries(
    ['MIRROR', 'METER', 'DIRECTORY'].map((binding) => [
      binding,
      {
        getByName(name: string, options) {
          seen.add(`${caller} ${binding} ${options?.locationHint}`);
          return env[binding].getByName(name, options);
        },
      },
    ]),
  ),
});

export class Mirror extends real.Mirror {
  constructor(ctx, env) {
    super(ctx, watched('Mirror', env));
  }
}

export class Directory extends real.Directory {
  constructor(ctx, env) {
    super(ctx, watched('Directory', env));
  }
}

export default {
  fetch: (request, env, ctx) =>
    request.url.endsWith('/hints')
      ? Response.json([...seen])
      : gateway.fetch(request, watched('worker', env), ctx),
};
