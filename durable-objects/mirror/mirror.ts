import { DurableObject } from 'cloudflare:workers';
import { currentIdentity } from '../../shared/discovery/agents.ts';
import { delegationTree } from '../../shared/discovery/tree.ts';
import { restoreEvent } from '../../shared/events/read.ts';
import type { NostrEvent } from '../../shared/nostr/event.ts';
import type { Policy } from '../../shared/policy/policy.ts';
import type { Denial } from '../../shared/values/codes.ts';
import { HEX_32 } from '../../shared/values/encoding.ts';
import { fail, ok, type Result } from '../../shared/values/result.ts';
import type { Objects } from '../bindings.ts';
import { ADMISSIONS } from '../names.ts';
import {
  type Answer,
  BUSY,
  type Fate,
  type MirrorApi,
  type Overview,
  type Question,
  type TrustAnswer,
  type TrustQuestion,
} from './api.ts';
import { Home } from './home.ts';
import { StandingDesk } from './standing.ts';
import { Store } from './store.ts';
import { WAIT_MS } from './sync.ts';
import { TrustDesk } from './trust.ts';
import { WorkingSet } from './working-set.ts';

const ALARM_SECONDS = 30;
/** A sweep takes time for each key, so a large Mirror does it rarely. */
const SWEEP_PAUSE_MS_PER_KEY = 20;

/** The union of all relays, as far as one operator reaches. Its name is the operator's key. */
export class Mirror extends DurableObject<Objects> implements MirrorApi {
  readonly #home: Home;
  readonly #set: WorkingSet;
  readonly #standing: StandingDesk;
  readonly #trust: TrustDesk;
  #usedAt: number;
  #awake = false;
  #requests = 0;
  #resyncedAt = Date.now();
  #sweptAt = Date.now();
  #sweepAll = false;

  constructor(ctx: DurableObjectState, env: Objects, policy: Policy) {
    super(ctx, env);
    const store = new Store(ctx.storage);
    const name = ctx.id.name ?? String(store.note('name'));
    if (store.note('name') !== name) store.setNote('name', name);
    this.#home = new Home(policy, store, HEX_32.test(name) ? name : undefined);
    this.#trust = new TrustDesk(this.#home, () => env.METER.getByName(ADMISSIONS));
    this.#set = new WorkingSet(this.#home, ctx.storage, this.#trust);
    this.#standing = new StandingDesk(this.#set);
    this.#usedAt = Number(store.note('used') ?? 0);
  }

  /** Outbound sockets die with the object. The alarm brings both back. */
  #stayAwake(): void {
    const { store, policy } = this.#home;
    this.#awake = true;
    this.#set.sync.start();
    store.setNote('used', this.#usedAt);
    const seconds = Math.min(ALARM_SECONDS, policy.idleSeconds, policy.resyncSeconds);
    void this.ctx.storage.setAlarm(Date.now() + seconds * 1000);
  }

  override alarm(): void {
    const { idleSeconds, resyncSeconds } = this.#home.policy;
    const { sync, authority, trust } = this.#set;
    const now = Date.now();
    if (now - this.#resyncedAt >= resyncSeconds * 1000) {
      this.#resyncedAt = now;
      this.#sweepAll = true;
      sync.resync();
    }
    if (now - this.#sweptAt >= (authority.size + trust.size) * SWEEP_PAUSE_MS_PER_KEY) {
      this.#set.tidy(this.#sweepAll || !this.#home.root);
      this.#sweptAt = now;
      this.#sweepAll = false;
    }
    if (now - this.#usedAt < idleSeconds * 1000 || this.#requests > 0) return this.#stayAwake();
    this.#awake = false;
    sync.stop();
  }

  async #serve<T>(answer: () => Promise<T>): Promise<T> {
    this.#usedAt = Date.now();
    if (!this.#awake) this.#stayAwake();
    this.#requests++;
    try {
      return await answer();
    } finally {
      this.#requests--;
    }
  }

  standing(question: Question): Promise<Result<Answer, Denial>> {
    return this.#serve(() => this.#standing.answer(question));
  }

  trust(question: TrustQuestion): Promise<Result<TrustAnswer, Denial>> {
    return this.#serve(() => this.#trust.answer(this.#set, question));
  }

  take(events: readonly NostrEvent[], fromService: boolean): Promise<Fate[]> {
    const welcomesStrangers = !this.#home.root && (fromService || this.#set.sync.isOffline);
    return this.#serve(() =>
      this.#set.absorb(events.map(restoreEvent), welcomesStrangers, Date.now() + WAIT_MS),
    );
  }

  lookUp(names: readonly string[], limit: number): NostrEvent[] {
    const events = new Map<string, NostrEvent>();
    for (const name of names) {
      if (events.size >= limit) break;
      for (const { event } of this.#home.store.at(name).slice(0, limit)) events.set(event.id, event);
    }
    return [...events.values()];
  }

  overview(): Promise<Result<Overview, Denial>> {
    return this.#serve(async () => {
      const { sync, authority, trust } = this.#set;
      const stale = !(await sync.catchUp('authority', Date.now() + WAIT_MS));
      if (!(await this.#home.turnstile.pass())) return fail(BUSY);
      const pubkey = this.#home.root ?? '';
      const view = this.#home.view();
      return ok({
        pubkey,
        name: currentIdentity(view, pubkey)?.name,
        lineage: view.lineages.lineage(pubkey).toReversed(),
        stale,
        relays: sync.states,
        followed: { authority: authority.size, trust: trust.size },
        ...delegationTree(view, pubkey),
      });
    });
  }
}
