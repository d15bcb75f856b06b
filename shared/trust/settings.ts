import * as z from 'zod';
import { MAX_TRUST_DEPTH } from '../values/limits.ts';

export const trustSettingsSchema = z.object({
  decay: z.number().gt(0).max(1).default(0.5).describe('What each edge of a path multiplies its value by'),
  depth: z.int().min(1).max(MAX_TRUST_DEPTH).default(4).describe('The most edges in a path'),
  epsilon: z.number().min(0).max(1).default(0.01).describe('Weaker paths count for nothing'),
});

export type TrustSettings = z.output<typeof trustSettingsSchema>;

export const DEFAULT_TRUST: TrustSettings = trustSettingsSchema.parse({});

/** Edges that one search may look at. At about 10 ms, this is the longest that it holds up anything else. */
export const STEP_BUDGET = 1_000_000;

export interface Search extends TrustSettings {
  readonly from: number;
  readonly to: number;
  readonly steps: number;
  /** Whether a path may pass through a node. */
  readonly passable: (node: number) => boolean;
}

/** A product's last digit depends on the order of its factors, which must not decide a path worth exactly ε. */
export const floorOf = ({ epsilon }: TrustSettings): number =>
  Math.max(epsilon * (1 - 1e-12), Number.MIN_VALUE);
