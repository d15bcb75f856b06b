import { resolveDelegation } from '../../shared/delegation/resolve.ts';
import type { Delegation } from '../../shared/events/delegation.ts';
import type { Fact } from '../../shared/events/facts.ts';
import type { View } from '../../shared/identity/view.ts';
import { KIND } from '../../shared/nostr/event.ts';
import { unixNow } from '../../shared/values/time.ts';
import type { Home } from './home.ts';
import type { Lane, Member } from './reach.ts';
import { weightOf } from './store.ts';

interface Usage {
  live: number;
  stored: number;
  countedAt: number;
}

/** The account of events that no quota applies to. Each is bounded by an event that one does apply to. */
export const EXEMPT = '';
/** Starts the accounts of the operator's own events, which get this many quotas. */
const OWN = 'own:';
const OWN_QUOTAS = 20;
/** Dead events are kept for good, so they too need a bound. */
const STORED_PER_LIVE = 20;

/** Whose account an event counts against, and what each has stored. SQL counts again only when one looks full. */
export class Quota {
  readonly #home: Home;
  readonly #usage = new Map<string, Usage>();

  constructor(home: Home) {
    this.#home = home;
  }

  accountsOf(view: View, lane: Lane, { key, branches }: Member): string[] {
    return this.#home.isPrincipal(view, key)
      ? [`${OWN}${lane}:${key}`]
      : branches.map((branch) => `${lane}:${branch}`);
  }

  /** A delegation is charged where its parent is, so that a key in two branches cannot spend one's quota on the other. */
  accountsForDelegation(view: View, member: Member, { parent: address }: Delegation): string[] {
    const parent = address.kind === KIND.delegation ? resolveDelegation(view, address).delegation : undefined;
    const above =
      parent && view.lineages.actsFor(member.key, parent.delegatee) && this.#home.store.accountOf(parent);
    if (!above) return this.accountsOf(view, 'authority', member);
    return [above.startsWith(OWN) ? `authority:${parent.delegatee}` : above];
  }

  /** The first account with room. */
  choose(accounts: readonly string[], { event }: Fact, live: boolean): string | undefined {
    return accounts.find((account) => {
      const limit = this.#home.policy.limits.quota * (account.startsWith(OWN) ? OWN_QUOTAS : 1);
      const fits = (usage: Usage): boolean =>
        usage.stored < limit * STORED_PER_LIVE && (!live || usage.live + weightOf(event) <= limit);
      const usage = this.#usage.get(account) ?? this.#count(account);
      return fits(usage) || (usage.countedAt < unixNow() && fits(this.#count(account)));
    });
  }

  #count(account: string): Usage {
    const countedAt = unixNow();
    const { live, stored } = this.#home.store.sql
      .exec<{ live: number; stored: number }>(
        'SELECT total(weight * (live_until > ?)) AS live, total(weight) AS stored FROM events WHERE account = ?',
        countedAt,
        account,
      )
      .one();
    if (this.#usage.size >= 10_000) this.#usage.clear();
    const usage = { live, stored, countedAt };
    this.#usage.set(account, usage);
    return usage;
  }

  store(fact: Fact, account: string, liveUntil: number): void {
    this.#home.store.add(fact, account, liveUntil);
    const usage = this.#usage.get(account);
    if (!usage) return;
    usage.stored += weightOf(fact.event);
    if (liveUntil > unixNow()) usage.live += weightOf(fact.event);
  }

  /** The event grants nothing any more. Gives false if that was known. */
  release(fact: Fact): boolean {
    const { store } = this.#home;
    if (!store.markDead(fact)) return false;
    const usage = this.#usage.get(store.accountOf(fact) ?? EXEMPT);
    if (usage) usage.countedAt = 0;
    return true;
  }
}
