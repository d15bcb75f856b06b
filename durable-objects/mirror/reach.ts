import type { View } from '../../shared/identity/view.ts';
import { KIND } from '../../shared/nostr/event.ts';
import { MAX_HOPS, MAX_LINEAGE } from '../../shared/values/limits.ts';
import type { Home } from './home.ts';

export type Lane = 'authority' | 'trust';

interface Route {
  /** The operator's direct delegatees or attestees that the key descends from. */
  branches: readonly string[];
  /** Delegations or attestations between the operator and the key. */
  hops: number;
  /** Rotations between the key and the one that was delegated to or attested. */
  kin: number;
}

export interface Member extends Route {
  readonly key: string;
  /** Some relay has been asked about this key, from start to end. */
  synced: boolean;
  /** An ending by this key may have been missed, so ask again before vouching for anything new of it. */
  missed?: boolean;
}

/** What relays must be asked about a member: its own events, or its successor. */
export type Work = 'fetch' | 'search';

/** With more than one, a branch that is full cannot starve a key that another branch also reaches. */
const MAX_BRANCHES = 3;
/** Near kin are followed even in a full branch, so that a flood cannot block recovery. */
const FREE_KIN = 2;
const MAX_GUESTS = 1000;

/** The keys that a Mirror follows for one purpose: what its operator reaches by delegation, or by attestation. */
export class Reach {
  readonly lane: Lane;
  /** The kind of event that leads from one member to the next. */
  readonly kind: number;
  readonly listeners = new Set<(member: Member, work: Work) => void>();
  /** A sweep may find something to let go of. */
  untidy = false;
  readonly #home: Home;
  readonly #maxHops: number;
  #members = new Map<string, Member>();
  readonly #branchSizes = new Map<string, number>();
  /** During a sweep: the members that have not been reached again yet. */
  #former: Map<string, Member> | undefined;

  constructor(home: Home, lane: Lane) {
    this.#home = home;
    this.lane = lane;
    this.kind = lane === 'trust' ? KIND.attestation : KIND.delegation;
    this.#maxHops = !home.root ? 0 : lane === 'trust' ? home.policy.trustDepth : MAX_HOPS;

    type Row = { key: string; branches: string; hops: number; kin: number; synced: number };
    const lists = new Map<string, string[]>();
    for (const row of home.store.sql.exec<Row>('SELECT * FROM members WHERE lane = ?', lane)) {
      const branches = lists.get(row.branches) ?? row.branches.split(',');
      lists.set(row.branches, branches);
      this.#enrol({ key: row.key, branches, hops: row.hops, kin: row.kin, synced: row.synced === 1 });
    }
  }

  get size(): number {
    return this.#members.size;
  }

  get(key: string): Member | undefined {
    return this.#members.get(key);
  }

  members(): IterableIterator<Member> {
    return this.#members.values();
  }

  /** Whether a member's own delegations or attestations lie within the depth that is followed. */
  extends(member: Member): boolean {
    return member.hops < this.#maxHops;
  }

  #enrol(member: Member): void {
    const [branch = ''] = member.branches;
    this.#members.set(member.key, member);
    if (this.#home.root) this.#branchSizes.set(branch, (this.#branchSizes.get(branch) ?? 0) + 1);
  }

  #save({ key, branches, hops, kin, synced }: Member): void {
    const row = [this.lane, key, branches.join(), hops, kin, Number(synced)];
    this.#home.store.sql.exec('INSERT OR REPLACE INTO members VALUES (?, ?, ?, ?, ?, ?)', ...row);
  }

  #forget(key: string): void {
    this.#home.store.sql.exec('DELETE FROM members WHERE lane = ? AND key = ?', this.lane, key);
  }

  announce(member: Member, work: Work): void {
    for (const listener of this.listeners) listener(member, work);
  }

  markSynced(member: Member, synced: boolean): void {
    if (member.synced === synced || this.get(member.key) !== member) return;
    member.synced = synced;
    this.#save(member);
  }

  /** Nothing is vouched for on this member's word until relays have been asked about it again. */
  refetch(member: Member): void {
    this.markSynced(member, false);
    this.announce(member, 'fetch');
  }

  /** Gives the member if it is new or reached in a better way, so that what lies beyond it needs a visit. */
  #reach(key: string, route: Route): Member | undefined {
    const known = this.get(key);
    if (known) return this.#improve(known, route);

    const limit = 2 * this.#home.policy.limits.quota;
    const roomy = route.branches.filter((branch) => (this.#branchSizes.get(branch) ?? 0) < limit);
    if (roomy.length === 0 && !(route.kin > 0 && route.kin <= FREE_KIN)) {
      this.untidy ||= !this.#former;
      return undefined;
    }
    const branches = roomy.length > 0 && roomy.length < route.branches.length ? roomy : route.branches;
    const former = this.#former?.get(key);
    const extended = former && this.extends(former);
    const moved =
      former?.hops !== route.hops || former.kin !== route.kin || former.branches.join() !== branches.join();
    const member = Object.assign(former ?? { key, synced: false }, route, { branches });
    this.#former?.delete(key);
    this.#enrol(member);
    if (moved) this.#save(member);
    if (!former || (!extended && this.extends(member))) this.refetch(member);
    return member;
  }

  #improve(member: Member, route: Route): Member | undefined {
    const branches = [...new Set([...member.branches, ...route.branches])].slice(0, MAX_BRANCHES);
    if (route.hops >= member.hops && route.kin >= member.kin && branches.length === member.branches.length) {
      return undefined;
    }
    const extended = this.extends(member);
    Object.assign(member, {
      branches,
      hops: Math.min(member.hops, route.hops),
      kin: Math.min(member.kin, route.kin),
    });
    this.#save(member);
    if (!extended && this.extends(member)) this.refetch(member);
    return member;
  }

  #reachKin({ lineages }: View, { key, branches, hops, kin }: Member): (Member | undefined)[] {
    if (kin + 1 >= MAX_LINEAGE) return [];
    return [lineages.successor(key), lineages.claimedPredecessor(key)]
      .filter((other) => other !== undefined)
      .map((other) => this.#reach(other, { branches: hops === 0 ? [other] : branches, hops, kin: kin + 1 }));
  }

  #reachTarget(view: View, from: Member, target: string): Member | undefined {
    if (!this.extends(from)) return undefined;
    const direct = from.hops === 0 && this.#home.isPrincipal(view, from.key);
    return this.#reach(target, { branches: direct ? [target] : from.branches, hops: from.hops + 1, kin: 0 });
  }

  /** Goes on from these members, through all that is stored, breadth first. */
  #spread(start: readonly (Member | undefined)[]): void {
    const queue = new Set(start);
    for (const member of queue) {
      queue.delete(member);
      if (!member) continue;
      const view = this.#home.view();
      const targets = this.extends(member) ? this.#home.store.live(member.key, this.kind) : [];
      for (const next of this.#reachKin(view, member)) queue.add(next);
      for (const { target } of targets) queue.add(this.#reachTarget(view, member, target));
    }
  }

  followKin(member: Member): void {
    this.#spread(this.#reachKin(this.#home.view(), member));
  }

  follow(from: Member, target: string): void {
    this.#spread([this.#reachTarget(this.#home.view(), from, target)]);
  }

  /** A guest Mirror follows the keys that called it most recently. */
  visit(key: string): void {
    const member = this.#reach(key, { branches: [key], hops: 0, kin: 0 }) ?? this.get(key);
    this.#spread([member]);
    for (const kin of this.#home.view().lineages.lineage(key)) {
      const recent = this.get(kin);
      if (recent && this.#members.delete(kin)) this.#members.set(kin, recent);
    }
    for (const oldest of this.#members.keys()) {
      if (this.size <= MAX_GUESTS) break;
      this.#members.delete(oldest);
      this.#forget(oldest);
    }
  }

  /** Works the members out anew from live events. Gives the keys whose events now lie beyond reach. */
  sweep(root: string): string[] {
    const extended = [...this.members()].filter((member) => this.extends(member));
    const former = (this.#former = this.#members);
    this.#members = new Map();
    this.#branchSizes.clear();
    this.#spread([this.#reach(root, { branches: [root], hops: 0, kin: 0 })]);
    this.#former = undefined;
    this.untidy = false;
    for (const key of former.keys()) this.#forget(key);
    return extended.filter((member) => former.has(member.key) || !this.extends(member)).map(({ key }) => key);
  }
}
