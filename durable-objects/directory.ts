import { bytesToHex } from '@noble/hashes/utils.js';
import { DurableObject } from 'cloudflare:workers';
import { LRUCache } from 'lru-cache';
import type { AgentQuery } from '../shared/discovery/agents.ts';
import type { Fact } from '../shared/events/facts.ts';
import { restoreEvent } from '../shared/events/read.ts';
import { type SignatureCheck, verifySignature } from '../shared/nostr/schnorr.ts';
import type { Policy } from '../shared/policy/policy.ts';
import { type Discovery, surveyAgents } from '../shared/relays/discovery.ts';
import { Survey } from '../shared/relays/survey.ts';
import { type Denial, deny } from '../shared/values/codes.ts';
import { RateLimiter } from '../shared/values/rate.ts';
import { fail, ok, type Result } from '../shared/values/result.ts';
import { unixNow } from '../shared/values/time.ts';
import type { DirectoryApi, Objects } from './bindings.ts';
import { GUEST_MIRRORS } from './names.ts';

type Found = Result<Discovery, Denial>;

const MAX_PARALLEL = 4;
const MAX_EVENTS = 2000;

/** Discovery for every caller. It is one object with no storage, so its cache and its limits hold worldwide. */
export class Directory extends DurableObject<Objects> implements DirectoryApi {
  readonly #policy: Policy;
  readonly #limiter: RateLimiter;
  readonly #running = new Map<string, Promise<Found>>();
  readonly #answers = new LRUCache<string, { found: Found; until: number }>({
    max: 256,
    maxSize: 8_000_000,
    sizeCalculation: (answer) => JSON.stringify(answer).length,
  });
  /** Keyed by all that was checked, so it cannot vouch for a changed event. */
  readonly #verified = new LRUCache<string, true>({ max: 10_000 });

  constructor(ctx: DurableObjectState, env: Objects, policy: Policy) {
    super(ctx, env);
    this.#policy = policy;
    this.#limiter = new RateLimiter(policy.limits.lookupsPerMinute);
  }

  async find(query: AgentQuery): Promise<Found> {
    const name = JSON.stringify([query.capability, query.key, query.d]);
    const held = this.#answers.get(name);
    if (held && Date.now() < held.until) return held.found;

    let running = this.#running.get(name);
    if (!running) {
      if (this.#running.size >= MAX_PARALLEL || !this.#limiter.take('', unixNow())) {
        return fail(deny('rate_limited', 'Too many different look-ups are being made; try again shortly.'));
      }
      running = this.#survey(query).finally(() => this.#running.delete(name));
      this.#running.set(name, running);
    }
    const found = await running;
    // The CLI asks about a key just before it publishes that key's identity.
    if (query.key && found.ok && found.value.agents.length === 0) return found;
    this.#answers.set(name, { found, until: Date.now() + this.#policy.discoverySeconds * 1000 });
    return found;
  }

  #survey(query: AgentQuery): Promise<Found> {
    const { relays, pins } = this.#policy;
    const options = { relays, pins, known: this.#known, verify: this.#verify, maxEvents: MAX_EVENTS };
    return Survey.run(options, async (survey) => {
      const found = await surveyAgents(survey, query);
      return survey.unanswered
        ? fail(deny('state_stale', 'No relay answered; try again shortly.'))
        : ok(found);
    });
  }

  /** The Mirrors remember pins and retirements that relays have replaced or forgotten. */
  readonly #known = async (names: string[]): Promise<Fact[]> => {
    const { roots, hasGuests } = this.#policy;
    const mirrors = [...roots, ...(hasGuests ? GUEST_MIRRORS : [])];
    const share = Math.ceil(MAX_EVENTS / Math.min(mirrors.length, 4));
    const held = await Promise.all(
      mirrors.map((name) => this.env.MIRROR.getByName(name).lookUp(names, share)),
    );
    return held.flat().map(restoreEvent);
  };

  readonly #verify: SignatureCheck = (signature, digest, pubkey) => {
    const name = signature + bytesToHex(digest) + pubkey;
    if (!this.#verified.get(name) && verifySignature(signature, digest, pubkey))
      this.#verified.set(name, true);
    return this.#verified.has(name);
  };
}
