import * as z from 'zod';

/** In an effective scope, an empty list of resources or actions is unrestricted. */
export interface Scope {
  readonly capabilities: readonly string[];
  readonly resources: readonly string[];
  readonly actions: readonly string[];
}

const strings = z.array(z.string()).readonly();

export const scopeSchema = z.object({ capabilities: strings, resources: strings, actions: strings });
