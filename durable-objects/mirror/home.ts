import { type View, viewOf } from '../../shared/identity/view.ts';
import type { Policy } from '../../shared/policy/policy.ts';
import { unixNow } from '../../shared/values/time.ts';
import type { Store } from './store.ts';
import { Turnstile } from './turnstile.ts';

/** What every part of one Mirror works from. */
export class Home {
  readonly policy: Policy;
  readonly store: Store;
  /** The operator or anchor. A guest Mirror has none. */
  readonly root: string | undefined;
  readonly turnstile = new Turnstile();

  constructor(policy: Policy, store: Store, root: string | undefined) {
    this.policy = policy;
    this.store = store;
    this.root = root;
  }

  view(): View {
    return viewOf(this.store, unixNow(), this.policy.pins);
  }

  /** Only a key in force may open new quotas: a retired one may be a thief's. */
  isPrincipal({ lineages, clock }: View, key: string): boolean {
    return this.root !== undefined && lineages.actsFor(key, this.root) && !lineages.ended(key, clock);
  }
}
