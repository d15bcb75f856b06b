import * as z from 'zod';
import { MemoryFacts } from '../events/facts.ts';
import { readEvents } from '../events/read.ts';
import { type View, viewOf } from '../identity/view.ts';
import { pinsSchema, typedKey } from '../nostr/key-schema.ts';
import { MAX_OPERATORS } from '../values/limits.ts';
import { check, label, wholeNumber } from '../values/schema.ts';
import { unixNow } from '../values/time.ts';
import { combine, type Trust, TrustNetwork } from './network.ts';
import { trustSettingsSchema } from './settings.ts';

export const trustQuerySchema = z.strictObject({
  anchors: z.array(typedKey).min(1).max(MAX_OPERATORS),
  to: typedKey,
  capability: label,
  /** Where given, only the lineages of these keys carry trust. */
  admitted: z.array(typedKey).optional(),
  pins: pinsSchema.optional(),
  at: wholeNumber.optional(),
  ...trustSettingsSchema.shape,
});

export type TrustQuery = z.input<typeof trustQuerySchema>;
export type CheckedTrustQuery = z.output<typeof trustQuerySchema>;

export function checkTrustQuery(query: TrustQuery): CheckedTrustQuery {
  const parsed = check(trustQuerySchema, query);
  if (!parsed.ok) throw new TypeError(parsed.error);
  return parsed.value;
}

/** Reads the anchors' networks once, for any number of keys. */
export function trustReader(view: View, query: Omit<CheckedTrustQuery, 'to'>): (key: string) => Trust {
  const { anchors, capability, decay, depth, epsilon } = query;
  const admitted = query.admitted && new Set(query.admitted.map((key) => view.lineages.latest(key)));
  const question = {
    decay,
    depth,
    epsilon,
    admits: admitted && ((key: string): boolean => admitted.has(key)),
  };
  const networks = anchors.map((anchor) => new TrustNetwork(view, anchor, capability));
  for (const network of networks) network.update(view);
  return (key) =>
    combine(
      networks.map((network) => ({ anchor: network.anchor, trust: network.trustIn(view, key, question) })),
    );
}

/** Trust from the given events alone. It throws on a malformed query or an invalid event. */
export function trustFromEvents(
  events: readonly unknown[],
  query: TrustQuery,
  now: number = unixNow(),
): Trust {
  const checked = checkTrustQuery(query);
  const facts = readEvents(events);
  if (!facts.ok) throw new TypeError(facts.error);
  return trustReader(
    viewOf(new MemoryFacts(facts.value), checked.at ?? now, checked.pins),
    checked,
  )(checked.to);
}
