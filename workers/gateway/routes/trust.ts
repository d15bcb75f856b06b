import type { TrustQuestion } from '../../../durable-objects/mirror/api.ts';
import { trustCallSchema } from '../../../shared/api/calls.ts';
import { type Trust, trustSchema } from '../../../shared/trust/network.ts';
import { trustSettingsSchema } from '../../../shared/trust/settings.ts';
import { trustFrom } from '../decide/trust.ts';
import { readQuery } from '../incoming.ts';
import type { Call } from '../isolate.ts';
import { Problem, served } from '../problem.ts';
import { checked, type Endpoint } from './endpoint.ts';

/** Strangers never get an object of their own. */
export function requireRoots({ isolate }: Call, anchors: readonly string[]): void {
  if (anchors.every((anchor) => isolate.policy.roots.includes(anchor))) return;
  throw new Problem(400, 'from: use an operator or anchor of the policy.');
}

export async function measureTrust(
  call: Call,
  anchors: readonly string[],
  question: Omit<TrustQuestion, 'anonymous'>,
): Promise<Trust[]> {
  return served(await trustFrom(call, [...new Set(anchors)], { ...question, anonymous: true }));
}

export const trust: Endpoint = {
  method: 'GET',
  path: '/v1/trust',
  summary: "An anchor's trust in a key, with the strongest paths",
  access: 'public',
  query: trustCallSchema,
  answer: trustSchema,
  async handle(request, call) {
    const { from, to, capability, admitted, ...given } = checked(trustCallSchema, readQuery(request));
    requireRoots(call, from);
    const settings = trustSettingsSchema.parse(given);
    const { trustDepth } = call.isolate.policy;
    if (settings.depth > trustDepth)
      throw new Problem(400, `depth: this gateway follows attestations ${trustDepth} deep.`);
    return (
      await measureTrust(call, from, { ...settings, keys: [to], capability, admitted, paths: true })
    )[0]!;
  },
};
