import { publishedAt, resolveDelegation } from '../../shared/delegation/resolve.ts';
import type { Attestation } from '../../shared/events/attestation.ts';
import type { Delegation, Revocation } from '../../shared/events/delegation.ts';
import type { Deletion } from '../../shared/events/deletion.ts';
import { type Fact, INDEX, only } from '../../shared/events/facts.ts';
import type { Identity } from '../../shared/events/identity.ts';
import { versionsToKeep } from '../../shared/identity/key-record.ts';
import type { View } from '../../shared/identity/view.ts';
import { type Address, parseAddress } from '../../shared/nostr/address.ts';
import { KIND, tagValues, winnerFirst } from '../../shared/nostr/event.ts';
import { commitmentTo } from '../../shared/nostr/keys.ts';
import { isDeleted } from '../../shared/trust/edges.ts';
import type { Fate } from './api.ts';
import type { Home } from './home.ts';
import { EXEMPT, Quota } from './quota.ts';
import type { Reach } from './reach.ts';
import { FOREVER } from './store.ts';

/** Either why an event is not wanted, or the way to store it once it is verified. */
export type Plan = Exclude<Fate, 'kept' | 'invalid'> | (() => void);

export interface Changes {
  attestations(attester: string): void;
  lineage(): void;
}

/** Older versions of a delegation are kept so that a deletion of one, by id, is recognised. */
const MAX_VERSIONS = 8;
const DELETABLE = [KIND.delegation, KIND.attestation].map(String);

const fingerprint = ({ lineages }: View, key: string): string =>
  JSON.stringify(
    lineages.lineage(key).map((kin) => [kin, lineages.retiresAt(kin), !lineages.record(kin).decommissioned]),
  );

/** Decides which events a Mirror keeps, and keeps them. */
export class Intake {
  readonly #home: Home;
  readonly #authority: Reach;
  readonly #trust: Reach;
  readonly #changes: Changes;
  readonly #quota: Quota;

  constructor(home: Home, authority: Reach, trust: Reach, changes: Changes) {
    this.#home = home;
    this.#authority = authority;
    this.#trust = trust;
    this.#changes = changes;
    this.#quota = new Quota(home);
  }

  /** It changes nothing that a decision reads, so it may be asked about an unverified event. */
  plan(fact: Fact, welcomesStrangers = false): Plan {
    if (this.#home.store.has(fact.event.id)) return 'known';
    const view = this.#home.view();
    if (fact.type === 'identity') return this.#planIdentity(view, fact, welcomesStrangers);
    if (!this.#home.root) return 'unrelated';
    if (fact.type === 'delegation') return this.#planDelegation(view, fact);
    if (fact.type === 'attestation') return this.#planAttestation(view, fact);
    return fact.type === 'revocation' ? this.#planRevocation(view, fact) : this.#planDeletion(view, fact);
  }

  #follows(key: string): boolean {
    return (this.#authority.get(key) ?? this.#trust.get(key)) !== undefined;
  }

  #planIdentity(view: View, identity: Identity, welcomesStrangers: boolean): Plan {
    const { store } = this.#home;
    const { prevKey, event } = identity;
    const key = event.pubkey;
    const known = view.lineages.identities(key);
    const isHeir =
      prevKey && this.#follows(prevKey) && view.lineages.commitment(prevKey) === commitmentTo(key);
    if (known.length === 0 && !this.#follows(key) && !isHeir && !welcomesStrangers) return 'unrelated';
    const keep = versionsToKeep([...known, identity]);
    if (!keep.has(identity)) return 'superseded';

    return () => {
      const before = fingerprint(view, key);
      const opensSearch = !known.some(({ d }) => d === identity.d) || !view.lineages.record(key).commitment;
      store.add(identity, EXEMPT, 0);
      for (const version of known) if (!keep.has(version)) store.remove(version);
      for (const reach of [this.#authority, this.#trust]) {
        const member = reach.get(key);
        if (member && opensSearch) reach.announce(member, 'search');
        for (const kin of [member, prevKey && reach.get(prevKey)]) if (kin) reach.followKin(kin);
      }
      if (fingerprint(this.#home.view(), key) !== before) this.#changes.lineage();
    };
  }

  #planDelegation(view: View, delegation: Delegation): Plan {
    const { store } = this.#home;
    const { address, expiresAt } = delegation;
    const member = this.#authority.get(address.pubkey);
    if (!member || !this.#authority.extends(member)) return 'unrelated';
    const own = publishedAt(store, address);
    const versions = only('delegation', store.at(INDEX.versionsAt(address))).sort(winnerFirst);
    const wins = !own.delegation || winnerFirst(delegation, own.delegation) < 0;
    if (own.delegation && (own.ending || (!wins && versions.length >= MAX_VERSIONS))) return 'superseded';

    // A new version may narrow the old one, so no quota may keep it out.
    const { delegation: replaced } = resolveDelegation(view, address);
    const live = wins && !own.ending && expiresAt > view.clock.now;
    const account = replaced
      ? store.accountOf(replaced)
      : this.#quota.choose(this.#quota.accountsForDelegation(view, member, delegation), delegation, live);
    if (account === undefined) return 'over_quota';

    return () => {
      this.#quota.store(delegation, account, live ? expiresAt : 0);
      for (const old of versions.slice(MAX_VERSIONS - 1)) store.remove(old);
      this.#settle(address);
      if (member.missed) this.#authority.refetch(member);
      // Also where it has ended, so that the denial can name the reason.
      this.#authority.follow(member, delegation.delegatee);
    };
  }

  /** Frees the quota of every version at an address, in the whole lineage, but the one that counts. */
  #settle(address: Address): void {
    const view = this.#home.view();
    const { delegation, ending } = resolveDelegation(view, address);
    for (const pubkey of view.lineages.lineage(address.pubkey)) {
      for (const version of only('delegation', view.facts.at(INDEX.versionsAt({ ...address, pubkey })))) {
        if (!ending && version.event.id === delegation?.event.id) continue;
        if (this.#quota.release(version)) this.#authority.untidy = true;
      }
    }
  }

  /** An ending of something unknown is kept while there is room, because its delegation may come later. */
  #planEnding(view: View, ending: Revocation | Deletion, endsKnown: boolean, apply: () => void): Plan {
    const { pubkey } = ending.event;
    const reach = this.#authority.get(pubkey) || ending.type === 'revocation' ? this.#authority : this.#trust;
    const member = reach.get(pubkey);
    let account: string | undefined = EXEMPT;
    if (!endsKnown) {
      if (!member) return 'unrelated';
      account = this.#quota.choose(this.#quota.accountsOf(view, reach.lane, member), ending, false);
      member.missed ||= account === undefined;
    }
    if (account === undefined) return 'over_quota';
    return () => {
      this.#quota.store(ending, account, 0);
      apply();
    };
  }

  #planRevocation(view: View, revocation: Revocation): Plan {
    const { address } = revocation;
    if (only('revocation', view.facts.at(INDEX.versionsAt(address))).length > 0) return 'superseded';
    const endsKnown = resolveDelegation(view, address).delegation !== undefined;
    return this.#planEnding(view, revocation, endsKnown, () => this.#settle(address));
  }

  #planDeletion(view: View, deletion: Deletion): Plan {
    const { store } = this.#home;
    const { event, targets } = deletion;
    const addresses = targets.flatMap((target) => {
      const fact = parseAddress(target) ? undefined : store.byId(target);
      const own =
        fact?.event.pubkey === event.pubkey && (fact.type === 'delegation' || fact.type === 'attestation');
      return own ? fact.address : (parseAddress(target) ?? []);
    });
    const kinds = tagValues(event, 'k');
    const isForOtherKinds = kinds.length > 0 && !kinds.some((kind) => DELETABLE.includes(kind));
    if (addresses.length === 0 && (isForOtherKinds || targets.length === 0)) return 'unrelated';

    const delegations = addresses.filter(({ kind }) => kind === KIND.delegation);
    const attestations = addresses
      .flatMap((address) => only('attestation', store.at(INDEX.versionsAt(address))))
      .filter((said) => !isDeleted(store, said))
      .filter((said) => targets.includes(said.event.id) || said.event.created_at <= event.created_at);
    const endsKnown =
      attestations.length > 0 ||
      delegations.some(
        (address) => resolveDelegation(view, address).delegation && !publishedAt(store, address).ending,
      );

    return this.#planEnding(view, deletion, endsKnown, () => {
      for (const address of delegations) this.#settle(address);
      for (const said of attestations) if (this.#quota.release(said)) this.#trust.untidy = true;
      if (attestations.length > 0) this.#changes.attestations(event.pubkey);
    });
  }

  #planAttestation(view: View, said: Attestation): Plan {
    const { store } = this.#home;
    const attester = said.event.pubkey;
    const member = this.#trust.get(attester);
    if (!member || !this.#trust.extends(member)) return 'unrelated';
    let [replaced] = only('attestation', store.at(INDEX.versionsAt(said.address)));
    if (replaced && winnerFirst(replaced, said) < 0) return 'superseded';

    const liveUntil = said.confidence > 0 && !isDeleted(store, said) ? (said.expiration ?? FOREVER) : 0;
    const live = liveUntil > view.clock.now;
    let account = replaced
      ? undefined
      : this.#quota.choose(this.#quota.accountsOf(view, 'trust', member), said, live);
    if (account === undefined) {
      // A full quota must not keep out a retraction, so a newer word on the same edge takes the old one's place.
      replaced ??= only('attestation', store.at(INDEX.attestationsBy(attester, said.capability))).find(
        (rival) => rival.attestee === said.attestee && winnerFirst(said, rival) < 0,
      );
      account = replaced && store.accountOf(replaced);
    }
    if (account === undefined) return 'over_quota';

    return () => {
      if (replaced) {
        this.#trust.untidy ||= !live || replaced.attestee !== said.attestee;
        this.#quota.release(replaced);
        store.remove(replaced);
      }
      this.#quota.store(said, account, liveUntil);
      if (live) this.#trust.follow(member, said.attestee);
      this.#changes.attestations(attester);
    };
  }
}
