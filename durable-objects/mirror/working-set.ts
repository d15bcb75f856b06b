import type { Fact } from '../../shared/events/facts.ts';
import { readClaim, verifyClaim } from '../../shared/events/read.ts';
import { KIND } from '../../shared/nostr/event.ts';
import type { RelayEvent } from '../../shared/relays/connection.ts';
import type { Fate } from './api.ts';
import type { Home } from './home.ts';
import { type Changes, Intake, type Plan } from './intake.ts';
import { Reach } from './reach.ts';
import { Sync } from './sync.ts';

const MAX_GUEST_EVENTS = 100_000;

/** What a Mirror follows and holds, and the two ways in: from relays, and from callers. */
export class WorkingSet {
  readonly home: Home;
  readonly authority: Reach;
  readonly trust: Reach;
  readonly sync: Sync;
  readonly #intake: Intake;
  readonly #changes: Changes;
  readonly #storage: DurableObjectStorage;

  constructor(home: Home, storage: DurableObjectStorage, changes: Changes) {
    this.home = home;
    this.#storage = storage;
    this.#changes = changes;
    this.authority = new Reach(home, 'authority');
    this.trust = new Reach(home, 'trust');
    this.#intake = new Intake(home, this.authority, this.trust, changes);
    this.sync = new Sync(home, home.root ? [this.authority, this.trust] : [this.authority], (raw) =>
      this.#ingest(raw),
    );

    const settings = JSON.stringify([home.policy.trustDepth, home.policy.pins, home.policy.limits.quota]);
    if (home.store.note('settings') !== settings) {
      this.tidy(true);
      home.store.setNote('settings', settings);
    }
  }

  #commit(plan: Plan): Fate {
    if (typeof plan === 'string') return plan;
    this.#storage.transactionSync(plan);
    return 'kept';
  }

  /** The signature is checked last, so an event that is not wanted costs none. */
  #ingest(raw: RelayEvent): Fate | 'malformed' {
    if (this.home.store.has(raw.id)) return 'known';
    const claim = readClaim(raw);
    if (!claim.ok) return 'malformed';
    const plan = this.#intake.plan(claim.value.unverified);
    return typeof plan === 'string' || verifyClaim(claim.value).ok ? this.#commit(plan) : 'invalid';
  }

  /** The relays speak first on a key, or a caller could pin a stolen key to a commitment of their own. */
  async #askRelaysAbout(fact: Fact, deadline: number): Promise<void> {
    if (fact.type !== 'identity' || this.sync.isOffline) return;
    const keys = [fact.event.pubkey, fact.prevKey ?? ''];
    if (!this.home.root) this.authority.visit(fact.event.pubkey);
    const reach = keys.some((key) => this.authority.get(key)) ? this.authority : this.trust;
    await this.sync.settle(
      reach.lane,
      keys.flatMap((key) => reach.get(key) ?? []),
      deadline,
    );
  }

  /** Keeps what it wants of verified events, in whatever order they come. */
  async absorb(facts: readonly Fact[], welcomesStrangers: boolean, deadline: number): Promise<Fate[]> {
    const fates = facts.map((): Fate => 'unrelated');
    const pass = async (identities: boolean): Promise<boolean> => {
      let kept = false;
      for (const [at, fact] of facts.entries()) {
        if (fates[at] !== 'unrelated' || (fact.type === 'identity') !== identities) continue;
        let plan = this.#intake.plan(fact, welcomesStrangers);
        if (identities && typeof plan !== 'string') {
          await this.#askRelaysAbout(fact, deadline);
          plan = this.#intake.plan(fact, welcomesStrangers);
          kept = true;
        }
        fates[at] = this.#commit(plan);
        kept ||= fates[at] === 'kept';
      }
      return kept;
    };
    // Each event that is kept can bring the author of another within reach. Revocations wait for no relay.
    const exhaust = async (): Promise<void> => {
      while ((await pass(false)) || (await pass(true)));
    };

    await exhaust();
    for (const { lane, kind } of this.home.root ? this.sync.reaches : []) {
      const concerns = ({ event }: Fact): boolean => event.kind === kind || event.kind < KIND.delegation;
      if (!facts.some((fact, at) => fates[at] === 'unrelated' && concerns(fact))) continue;
      await this.sync.catchUp(lane, deadline);
      await exhaust();
    }
    return fates;
  }

  /** Lets go of what is out of reach. With `everything`, also of what has expired unannounced. */
  tidy(everything: boolean): void {
    const { root, store } = this.home;
    if (!root) {
      const oldest = everything ? store.oldestBeyond(MAX_GUEST_EVENTS) : [];
      for (const author of oldest) for (const fact of store.by(author, KIND.identity)) store.remove(fact);
      return;
    }
    if (everything || this.authority.untidy) this.authority.sweep(root);
    if (!everything && !this.trust.untidy) return;
    const unreached = this.trust.sweep(root);
    // With no relays, an attestation that was let go could never be fetched again.
    for (const key of this.sync.isOffline ? [] : unreached) {
      for (const fact of store.by(key, KIND.attestation)) store.remove(fact);
    }
    if (unreached.length > 0) this.#changes.lineage();
  }
}
