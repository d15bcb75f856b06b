import { type Case, runCase, type Variant } from './fetch-cases.ts';

export default {
  fetch: async (request) => Response.json(await runCase(...((await request.json()) as [Variant, Case]))),
};
