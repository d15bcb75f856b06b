import { currentIdentity } from '../../shared/discovery/agents.ts';
import { type Branch, branchesFrom, MAX_TREE_SIZE, type Tree } from '../../shared/discovery/tree.ts';
import { KIND } from '../../shared/nostr/event.ts';
import type { Denial } from '../../shared/values/codes.ts';
import { fail, ok, type Result } from '../../shared/values/result.ts';
import { BUSY, type Overview, type RelayState } from './api.ts';
import { type Coverage, DRAIN_MS, WAIT_MS } from './coverage.ts';
import type { Holdings } from './holdings.ts';
import type { PublicQueue } from './public-queue.ts';

const PIECES_PER_TURN = 20;
const WORST_FIRST = ['down', 'syncing', 'live'];

/** Several connections to one relay show as one. */
function together(states: RelayState[]): RelayState[] {
  const [worst] = states.toSorted((a, b) => WORST_FIRST.indexOf(a.state) - WORST_FIRST.indexOf(b.state));
  const dropped = states.reduce((sum, one) => sum + one.dropped, 0);
  return worst ? [{ ...worst, dropped, cutShort: states.some(({ cutShort }) => cutShort) }] : [];
}

/** Rule 3. Anyone may ask for the console's view, so it is made once for all, in turns that let decisions in. */
export class Overviews {
  readonly #holdings: Holdings;
  readonly #coverages: readonly [Coverage, Coverage];
  readonly #queue: PublicQueue;
  #cached: { tree: Tree; version: number; validUntil: number } | undefined;
  #making: Promise<Tree | undefined> | undefined;

  constructor(holdings: Holdings, coverages: readonly [Coverage, Coverage], queue: PublicQueue) {
    this.#holdings = holdings;
    this.#coverages = coverages;
    this.#queue = queue;
  }

  async #tree(root: string): Promise<Tree | undefined> {
    const { store } = this.#holdings;
    const { version } = store;
    if (this.#cached?.version === version && store.now < this.#cached.validUntil) return this.#cached.tree;
    const view = store.view();
    const delegations: Branch[] = [];
    const newest =
      'SELECT d FROM events WHERE author = ? AND kind = ? AND +target IS NOT NULL ORDER BY seq DESC LIMIT 1000';
    const namesBy = (key: string): string[] =>
      store.sql<{ d: string }>(newest, key, KIND.delegation).map(({ d }) => d);
    let pieces = 0;
    for (const branch of branchesFrom(view, root, namesBy)) {
      if (branch && delegations.push(branch) > MAX_TREE_SIZE) break;
      if (++pieces % PIECES_PER_TURN === 0 && !(await this.#queue.turn())) return undefined;
    }
    const tree = {
      delegations: delegations.slice(0, MAX_TREE_SIZE),
      truncated: delegations.length > MAX_TREE_SIZE,
    };
    this.#cached = { tree, version, validUntil: view.clock.validUntil };
    return tree;
  }

  async answer(pubkey: string): Promise<Result<Overview, Denial>> {
    const { store, host, authority, trust } = this.#holdings;
    const [coverage, other] = this.#coverages;
    const since = host.now();
    const isReady = (): boolean =>
      coverage.isCaughtUp(since) &&
      ((coverage.isDrained(since) && other.isDrained(since)) || host.now() - since >= DRAIN_MS);
    const stale = !(await coverage.until(() => isReady() || undefined, since + WAIT_MS));
    if (!(await this.#queue.turn())) return fail(BUSY);
    const tree = await (this.#making ??= this.#tree(pubkey).finally(() => (this.#making = undefined)));
    if (!tree) return fail(BUSY);
    const view = store.view();
    const groups = this.#coverages.flatMap(({ states }) => states);
    return ok({
      pubkey,
      name: currentIdentity(view, pubkey)?.name,
      lineage: view.lineages.lineage(pubkey).toReversed(),
      stale,
      relays: host.policy.relays.flatMap((_, at) => together(groups.flatMap((states) => states[at] ?? []))),
      followed: { authority: authority.all.size, trust: trust.all.size },
      ...tree,
    });
  }
}
