import { basisOf } from '../../shared/delegation/evidence.ts';
import {
  assess,
  authorize,
  type Candidate,
  grants,
  type Standing,
} from '../../shared/delegation/standing.ts';
import { type Facts, INDEX, MemoryFacts } from '../../shared/events/facts.ts';
import { restoreEvent } from '../../shared/events/read.ts';
import { viewOf } from '../../shared/identity/view.ts';
import { commitmentTo } from '../../shared/nostr/keys.ts';
import { type Denial, deny } from '../../shared/values/codes.ts';
import { RateLimiter } from '../../shared/values/rate.ts';
import { fail, ok, type Result } from '../../shared/values/result.ts';
import { unixNow } from '../../shared/values/time.ts';
import { type Answer, isStored, type Question, STALE } from './api.ts';
import type { Member } from './reach.ts';
import { WAIT_MS } from './sync.ts';
import type { WorkingSet } from './working-set.ts';

const MAX_CANDIDATES = 32;

const OVER_QUOTA = deny(
  'rate_limited',
  "This chain lies past its branch's quota, so its revocations cannot be followed; revoke unused delegations.",
);
const TOO_MANY_GUESTS = deny('rate_limited', 'Too many new keys are being looked up; try again in a minute.');

/** Answers for an agent's authority, once the relays have had their say on every key that it rests on. */
export class StandingDesk {
  readonly #set: WorkingSet;
  readonly #lookups: RateLimiter;

  constructor(set: WorkingSet) {
    this.#set = set;
    this.#lookups = new RateLimiter(set.home.policy.limits.lookupsPerMinute);
  }

  #assess({ agent, need }: Question, facts: Facts): Standing {
    const { root, policy } = this.#set.home;
    return assess(viewOf(facts, unixNow(), policy.pins), agent, root && need ? [root] : 'any');
  }

  /** Undefined if one of the keys is not followed. */
  #members(keys: readonly string[]): Member[] | undefined {
    const members = keys.flatMap((key) => this.#set.authority.get(key) ?? []);
    return members.length === keys.length ? members : undefined;
  }

  #isReady({ keys }: Candidate): boolean {
    const members = this.#members(keys);
    return members !== undefined && this.#set.sync.vouchesFor('authority', members);
  }

  #mayLookUp(): boolean {
    return this.#set.sync.isOffline || this.#lookups.take('', unixNow());
  }

  async answer(question: Question): Promise<Result<Answer, Denial>> {
    const { home, authority } = this.#set;
    const deadline = Date.now() + WAIT_MS;
    if (!home.root) {
      if (!authority.get(question.agent) && !this.#mayLookUp()) return fail(TOO_MANY_GUESTS);
      authority.visit(question.agent);
    }
    const presented = question.presented.map(restoreEvent);
    const fates = await this.#set.absorb(presented, false, deadline);
    const unkept = new MemoryFacts(presented.filter((_, at) => !isStored(fates[at] ?? 'unrelated')));
    return home.root && question.need
      ? this.#chains(question, unkept, deadline)
      : this.#key(question, deadline);
  }

  async #key(question: Question, deadline: number): Promise<Result<Answer, Denial>> {
    const { home, authority, sync } = this.#set;
    const { agent } = question;
    if (home.root && !authority.get(agent) && !(await sync.catchUp('authority', deadline)))
      return fail(STALE);
    for (;;) {
      const { lineages } = home.view();
      const keys = lineages.lineage(agent).flatMap((key) => [key, lineages.claimedPredecessor(key) ?? key]);
      const members = keys.flatMap((key) => authority.get(key) ?? []);
      if (sync.vouchesFor('authority', members)) break;
      if (!(await sync.settle('authority', members, deadline))) return fail(STALE);
    }
    return ok(this.#finish(question, this.#assess(question, home.store), home.store, true));
  }

  async #chains(question: Question, unkept: MemoryFacts, deadline: number): Promise<Result<Answer, Denial>> {
    const { home, sync } = this.#set;
    const { store } = home;
    const granting = ({ candidates }: Standing): Candidate[] =>
      candidates.filter((candidate) => question.need && grants(candidate, question.need));

    let searched = false;
    let stored: Standing;
    for (;;) {
      stored = this.#assess(question, store);
      const granted = granting(stored);
      const ready = granted.find((candidate) => this.#isReady(candidate));
      if (ready) {
        const complete = this.#isComplete(stored);
        return ok(
          this.#finish(question, complete ? stored : { ...stored, candidates: [ready] }, store, complete),
        );
      }
      const [members] = granted.flatMap(({ keys }) =>
        [this.#members(keys)].filter((all) => all !== undefined),
      );
      if (members) {
        if (!(await sync.settle('authority', members, deadline))) return fail(STALE);
      } else if (!searched) {
        if (!(await this.#search(question.agent, deadline))) return fail(STALE);
        searched = true;
      } else break;
    }

    // Events that were not kept can explain a denial. They never allow, since their revocations would go unseen.
    const facts: Facts = { at: (name) => [...store.at(name), ...unkept.at(name)] };
    const standing = unkept.all().length > 0 ? this.#assess(question, facts) : stored;
    if (granting(standing).length > 0) return fail(OVER_QUOTA);
    const candidates = standing.candidates.slice(0, MAX_CANDIDATES);
    const complete = unkept.all().length === 0 && this.#isComplete(standing);
    return ok(
      this.#finish(question, { ...stored, candidates, validUntil: standing.validUntil }, facts, complete),
    );
  }

  /** A denial must not stand for events that are still on their way. */
  async #search(agent: string, deadline: number): Promise<boolean> {
    const { home, authority, sync } = this.#set;
    if (!(await sync.catchUp('authority', deadline))) return false;
    if (sync.isOffline || authority.get(agent)) return true;
    const commitment = commitmentTo(agent);
    const isHeir =
      home.store.at(INDEX.committedTo(commitment)).length > 0 ||
      Object.values(home.policy.pins).includes(commitment);
    if ((isHeir || sync.anyCutShort) && this.#mayLookUp()) await sync.probe(agent);
    return true;
  }

  #isComplete({ candidates }: Standing): boolean {
    const { sync } = this.#set;
    return (
      candidates.length <= MAX_CANDIDATES &&
      sync.isCaughtUp('authority') &&
      sync.isDrained('authority') &&
      candidates.every((candidate) => !candidate.outcome.ok || this.#isReady(candidate))
    );
  }

  #finish({ agent, need, evidence }: Question, standing: Standing, facts: Facts, complete: boolean): Answer {
    const { home, authority, sync } = this.#set;
    const keys = [...standing.actsFor, ...standing.candidates.flatMap((candidate) => candidate.keys)];
    const cutShort = sync.wasCutShort(
      'authority',
      keys.flatMap((key) => authority.get(key) ?? []),
    );
    const answer: Answer = {
      standing: cutShort ? { ...standing, warnings: [...standing.warnings, 'search_cut_short'] } : standing,
      follows: authority.get(agent) !== undefined,
      complete,
    };
    if (!evidence) return answer;
    const leaf = home.root && need ? authorize(standing, [home.root], need).candidate?.leaf : undefined;
    const at = unixNow();
    const basis = basisOf(facts, home.policy.pins, at, agent, leaf);
    return { ...answer, basis: { events: basis.facts.map(({ event }) => event), pins: basis.pins, at } };
  }
}
