import type { Facts } from '../events/facts.ts';
import { Clock } from '../values/time.ts';
import { Lineages, type Pins } from './lineage.ts';

/** Facts as they stand at one moment. A view remembers what it read, so make a new one after a change. */
export interface View {
  readonly facts: Facts;
  readonly lineages: Lineages;
  readonly clock: Clock;
}

export const viewOf = (facts: Facts, now: number, pins: Pins = {}): View => ({
  facts,
  lineages: new Lineages(facts, pins),
  clock: new Clock(now),
});
