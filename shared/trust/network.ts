import * as z from 'zod';
import type { View } from '../identity/view.ts';
import { edgesFrom } from './edges.ts';
import { compile, type Graph, type Row, rowOf } from './graph.ts';
import { flat, type Measure, measure, noisyOr, PATHS_SHOWN } from './measure.ts';
import type { TrustSettings } from './settings.ts';

const pathSchema = z.object({
  keys: z.array(z.string()).readonly().describe('The latest key of each lineage on the path, anchor first'),
  weights: z.array(z.number()).readonly(),
  value: z.number(),
  counted: z.boolean().describe('Whether `bounded` rests on this path'),
});

export const trustSchema = z.object({
  score: z.number().describe("The paper's score: noisy-OR over all paths"),
  bounded: z.number().describe('Noisy-OR over paths that share no edge'),
  truncated: z.boolean().describe('The search ran out of steps, so the figures are lower bounds'),
  paths: z.array(pathSchema).readonly(),
});

export type Trust = z.infer<typeof trustSchema>;

export interface TrustQuestion extends Partial<TrustSettings> {
  /** Whether a path may use a lineage, given its latest key. The anchor is not asked about. */
  readonly admits?: (latestKey: string) => boolean;
}

/** The trust graph of one capability as seen from one anchor. Its nodes are lineages, named by their latest key. */
export class TrustNetwork {
  /** When time alone will change an edge. */
  validUntil = Infinity;
  readonly #capability: string;
  readonly #keys: string[] = [];
  readonly #nodes = new Map<string, number>();
  readonly #rows: Row[] = [];
  readonly #outdated = new Set<number>();
  #graph: Graph | undefined;

  constructor(view: View, anchor: string, capability: string) {
    this.#capability = capability;
    this.#node(view.lineages.latest(anchor));
  }

  get anchor(): string {
    return this.#keys[0]!;
  }

  /** Nodes and edges together, as last compiled. */
  get size(): number {
    return this.#keys.length + (this.#graph?.out.other.length ?? 0);
  }

  #node(key: string): number {
    let node = this.#nodes.get(key);
    if (node === undefined) {
      node = this.#keys.push(key) - 1;
      this.#nodes.set(key, node);
      this.#rows.push([]);
      this.#outdated.add(node);
    }
    return node;
  }

  /** Notes that a key's attestations changed. After a change to a lineage, start a new network. */
  touch(view: View, attester: string): void {
    const node = this.#nodes.get(view.lineages.latest(attester));
    if (node !== undefined) this.#outdated.add(node);
  }

  /** Reads about `budget` outdated edges and nodes. Gives true once nothing is left to read. */
  update(view: View, budget = Infinity): boolean {
    for (const node of this.#outdated) {
      if (budget <= 0) break;
      const edges = [...edgesFrom(view, this.#keys[node]!, this.#capability)];
      // Sorted, so that equal paths are picked alike whatever the order in which events came.
      edges.sort(([a], [b]) => (a < b ? -1 : 1));
      this.#rows[node] = rowOf(new Map(edges.map(([key, weight]) => [this.#node(key), weight])));
      this.#outdated.delete(node);
      this.#graph = undefined;
      budget -= 1 + edges.length;
    }
    this.validUntil = Math.min(this.validUntil, view.clock.validUntil);
    if (this.#outdated.size > 0) return false;
    this.#graph ??= compile(this.#rows);
    return true;
  }

  trustIn({ lineages }: View, key: string, { admits, ...settings }: TrustQuestion = {}): Trust {
    if (!this.#graph || this.#outdated.size > 0) throw new Error('The trust network needs an update first');
    const latest = lineages.latest(key);
    const to = lineages.record(latest).decommissioned ? undefined : this.#nodes.get(latest);

    const asked = new Map<number, boolean>();
    const passable = (node: number): boolean => {
      if (!asked.has(node)) asked.set(node, admits?.(this.#keys[node]!) ?? true);
      return asked.get(node)!;
    };
    const found: Measure =
      to === undefined ? flat(0) : measure(this.#graph, 0, to, { ...settings, passable: admits && passable });
    const paths = found.paths.map(({ nodes, ...path }) => ({
      keys: nodes.map((node) => this.#keys[node]!),
      ...path,
    }));
    return { ...found, paths };
  }
}

export interface AnchoredTrust {
  /** The anchor's latest key. */
  readonly anchor: string;
  readonly trust: Trust;
}

/** Several anchors: `score` by noisy-OR, `bounded` by the best. Two keys of one lineage are one anchor. */
export function combine(views: readonly AnchoredTrust[]): Trust {
  const each = [...new Map(views.map(({ anchor, trust }) => [anchor, trust])).values()];
  const bounded = Math.max(0, ...each.map((trust) => trust.bounded));
  return {
    score: Math.max(bounded, noisyOr(each.map(({ score }) => score))),
    bounded,
    truncated: each.some(({ truncated }) => truncated),
    paths: each
      .flatMap(({ paths }) => paths)
      .sort((a, b) => b.value - a.value)
      .slice(0, PATHS_SHOWN),
  };
}
