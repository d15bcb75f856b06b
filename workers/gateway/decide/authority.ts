import type { Answer } from '../../../durable-objects/mirror/api.ts';
import { guestMirrorFor } from '../../../durable-objects/names.ts';
import type { Evidence } from '../../../shared/decisions/decision.ts';
import type { Need } from '../../../shared/delegation/scope.ts';
import { byRelevance, grants, type Standing, type Verdict } from '../../../shared/delegation/standing.ts';
import { readEvents } from '../../../shared/events/read.ts';
import { decodeChain } from '../../../shared/identity/signed-request.ts';
import { parsePublicKey } from '../../../shared/nostr/keys.ts';
import type { Service } from '../../../shared/policy/schema.ts';
import { type Denial, deny } from '../../../shared/values/codes.ts';
import { sha256Hex, utf8 } from '../../../shared/values/encoding.ts';
import { fail, ok, type Result } from '../../../shared/values/result.ts';
import type { Call, Presented } from '../isolate.ts';
import { type Outage, callObject } from '../objects.ts';

const NOTHING: Presented = { events: [], digest: '' };

/** Checks the size and form of `X-Nostr-Chain` now, and gives the way to check its signatures later. */
export function readPresented(
  { isolate }: Call,
  header: string | undefined,
): Result<() => Result<Presented, Denial>, Denial> {
  const known = header ? isolate.chains.get(header) : NOTHING;
  if (known || !header) return ok(() => ok(known ?? NOTHING));
  const raw = decodeChain(header);
  if (!raw.ok) return fail(deny('invalid_event', raw.error));
  return ok(() => {
    const facts = readEvents(raw.value);
    if (!facts.ok) return fail(deny('invalid_event', `In X-Nostr-Chain: ${facts.error}`));
    const events = facts.value.map(({ event }) => event);
    const presented = { events, digest: sha256Hex(utf8(events.map(({ id }) => id).join())) };
    isolate.chains.set(header, presented);
    return ok(presented);
  });
}

/** Mirrors can have pinned different successors. The first standing's word on that counts. */
function merge([first, ...others]: readonly Standing[]): Standing {
  if (!first) throw new Error('There is no standing to merge');
  if (others.length === 0) return first;
  const all = [first, ...others];
  return {
    agent: first.agent,
    actsFor: first.actsFor,
    refusal: all.find(({ refusal }) => refusal)?.refusal,
    candidates: all.flatMap(({ candidates }) => candidates).sort(byRelevance),
    warnings: [...new Set(all.flatMap(({ warnings }) => warnings))],
    validUntil: Math.min(...all.map(({ validUntil }) => validUntil)),
  };
}

/** What the Mirrors say of one request's agent. */
export class AuthorityLookup {
  readonly #call: Call;
  readonly #service: Service;
  readonly #agent: string;
  readonly #presented: Presented;
  readonly #hint: string | undefined;
  /** This request's latest answer from each Mirror. */
  readonly #answers = new Map<string, Answer>();

  constructor(call: Call, service: Service, agent: string, presented: Presented, hint: string | undefined) {
    this.#call = call;
    this.#service = service;
    this.#agent = agent;
    this.#presented = presented;
    this.#hint = hint;
  }

  async #ask(mirror: string, need: Need | undefined, evidence = false): Promise<Result<Answer, Denial>> {
    const { isolate, env } = this.#call;
    const general = `${mirror} ${this.#agent} ${this.#presented.digest} ${need ? 'chains' : 'key'}`;
    const particular = (): string => `${general} ${JSON.stringify(need)}`;
    const own = this.#answers.get(mirror);
    let answer = evidence
      ? undefined
      : own?.complete
        ? own
        : (isolate.standings.get(general) ?? isolate.standings.get(particular()));
    if (!answer) {
      const remember = isolate.standings.expect();
      const question = { agent: this.#agent, need, presented: this.#presented.events, evidence };
      const asked = await callObject('Mirror', env.MIRROR.getByName(mirror).standing(question)).catch(
        (error: Outage) => fail(deny('state_stale', error.message)),
      );
      if (!asked.ok) return asked;
      answer = asked.value;
      remember(
        answer.complete ? general : particular(),
        { ...answer, basis: undefined },
        answer.standing.validUntil,
      );
    }
    this.#answers.set(mirror, answer);
    return ok(answer);
  }

  /** `X-Nostr-Operator` spares a search. One that the service does not list is ignored. */
  #mirrors(operators: readonly string[]): readonly string[] {
    const hint = this.#hint && operators.length > 1 ? parsePublicKey(this.#hint) : undefined;
    return hint?.ok && operators.includes(hint.value) ? [hint.value] : operators;
  }

  async #asGuest(evidence: boolean): Promise<Result<Standing, Denial>> {
    const answer = await this.#ask(guestMirrorFor(this.#agent), undefined, evidence);
    return answer.ok ? ok(answer.value.standing) : answer;
  }

  async standing(need: Need, evidence = false): Promise<Result<Standing, Denial>> {
    const { operators } = this.#service;
    if (operators === 'any') return this.#asGuest(evidence);
    const answers = await Promise.all(
      this.#mirrors(operators).map((mirror) => this.#ask(mirror, need, evidence)),
    );
    const standings = answers.flatMap((answer) => (answer.ok ? answer.value.standing : []));
    // A Mirror that could not answer might have allowed the request, so its failure outranks a denial.
    const failure = answers.find((answer) => !answer.ok);
    const isSettled = ({ refusal, candidates }: Standing): boolean =>
      refusal !== undefined || candidates.some((candidate) => grants(candidate, need));
    const settled = standings.filter(isSettled);
    return failure && settled.length === 0 ? failure : ok(merge(settled.length > 0 ? settled : standings));
  }

  /** Only whether the key is in force, and whom it acts for. */
  async keyStanding(): Promise<Result<Standing, Denial>> {
    const { operators } = this.#service;
    const mirrors = operators === 'any' ? this.#call.isolate.policy.roots : operators;
    const answers = await Promise.all(mirrors.map((mirror) => this.#ask(mirror, undefined)));
    const failure = answers.find((answer) => !answer.ok);
    if (failure) return failure;
    const known = answers.flatMap((answer) =>
      answer.ok && (answer.value.follows || answer.value.standing.refusal) ? answer.value.standing : [],
    );
    return known.length > 0 ? ok(merge(known)) : this.#asGuest(false);
  }

  /** An input for `/v1/verify/chain`, from the Mirror whose answer decided. */
  evidence({ denial, candidate }: Verdict, need: Need): Evidence | undefined {
    const answers = [...this.#answers.values()];
    const deciding = answers.find(({ standing }) =>
      candidate ? standing.candidates.includes(candidate) : standing.refusal === denial,
    );
    const basis = (deciding ?? answers[0])?.basis;
    return basis && { ...basis, agent: this.#agent, operators: this.#service.operators, need };
  }
}
