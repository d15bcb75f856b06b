import { type Fact, INDEX, only } from '../events/facts.ts';
import type { Scope } from '../events/scope.ts';
import type { View } from '../identity/view.ts';
import { type Address, formatAddress } from '../nostr/address.ts';
import { winnerFirst } from '../nostr/event.ts';
import { type Denial, deny, type Warning } from '../values/codes.ts';
import { fail, ok, type Result } from '../values/result.ts';
import { quote, short } from '../values/text.ts';
import { type Chain, checkChain } from './chain.ts';
import { ceilingOf, checkDate, checkKey } from './invariants.ts';
import { resolveDelegation, resolveIdentity } from './resolve.ts';
import { covers, type Need, shortfall } from './scope.ts';

export interface Grant {
  readonly scope: Scope;
  readonly expiresAt: number | undefined;
}

/** One way in which an agent might have authority: a chain, or an operator's own identity. */
export interface Candidate {
  readonly outcome: Result<Grant, Denial>;
  readonly operator: string | undefined;
  /** Event ids of the delegations, root first. */
  readonly chain: readonly string[];
  /** Absent where an operator acts in person. */
  readonly leaf: Address | undefined;
  readonly event: { readonly id: string; readonly created_at: number };
  /** How surely this leads to a trusted operator. Failures are reported in this order. */
  readonly rank: number;
  /** The keys whose word could change the outcome. */
  readonly keys: readonly string[];
  readonly warnings: readonly Warning[];
}

/** All that the events say of an agent, apart from any one request. It is plain data, fit to cache. */
export interface Standing {
  readonly agent: string;
  readonly actsFor: readonly string[];
  /** Set where the agent's own key is not in force. */
  readonly refusal: Denial | undefined;
  readonly candidates: readonly Candidate[];
  readonly warnings: readonly Warning[];
  /** The next moment at which time alone changes something. */
  readonly validUntil: number;
}

/** `"any"` asks for a key in force, and no chain. */
export type Operators = readonly string[] | 'any';

export const byRelevance = (a: Candidate, b: Candidate): number => b.rank - a.rank || winnerFirst(a, b);

const conflictsOf = ({ lineages }: View, keys: readonly string[]): Warning[] =>
  keys.some((key) => lineages.hasConflict(key)) ? ['commitment_conflict'] : [];

function inPerson(view: View, agent: string, operators: readonly string[]): Candidate[] {
  const { lineages, clock } = view;
  const operator = lineages.represented(agent).find((key) => operators.includes(key));
  if (!operator) return [];
  return [...new Set(lineages.identities(agent).map(({ d }) => d))].flatMap((d) => {
    const identity = resolveIdentity(view, { pubkey: agent, d });
    if (!identity || lineages.ended(identity.event.pubkey, clock)) return [];
    if (clock.reached(identity.expiration ?? Infinity)) return [];
    const { id, created_at } = identity.event;
    const early = checkDate(view, identity, 'The operator acts on');
    return {
      outcome: early ? fail(early) : ok({ scope: ceilingOf(identity).scope, expiresAt: identity.expiration }),
      operator,
      chain: [],
      leaf: undefined,
      event: { id, created_at },
      rank: 3,
      keys: [...new Set([agent, identity.event.pubkey].flatMap((key) => lineages.onward(key)))],
      warnings: [],
    };
  });
}

/** The chains whose current leaf names a key that the agent acts for: all of them, or those among `leaves`. */
export function chainsTo(
  view: View,
  agent: string,
  operators: readonly string[] | undefined,
  leaves?: readonly Fact[],
): Chain[] {
  const represented = view.lineages.represented(agent);
  const named = leaves ?? represented.flatMap((key) => view.facts.at(INDEX.delegationsTo(key)));
  const addresses = new Map<string, Address>();
  for (const { address } of only('delegation', named)) {
    const current = resolveDelegation(view, address).delegation;
    if (current && represented.includes(current.delegatee))
      addresses.set(formatAddress(current.address), current.address);
  }
  return [...addresses.values()].map((leaf) => checkChain(view, leaf, operators));
}

function toCandidate(view: View, agent: string, chain: Chain): Candidate[] {
  const { hops, operator, denial } = chain;
  const leaf = hops.at(-1);
  const ceiling = chain.ceilings.at(-1);
  const outcome = denial
    ? fail(denial)
    : ceiling && ok({ scope: ceiling.scope, expiresAt: ceiling.expiresAt });
  if (!leaf || !outcome) return [];
  const signers = [agent, ...hops.map(({ event }) => event.pubkey)];
  if (chain.identity) signers.push(chain.identity.event.pubkey);
  const keys = [...new Set(signers.flatMap((key) => view.lineages.onward(key)))];
  return [
    {
      outcome,
      operator,
      chain: hops.map(({ event }) => event.id),
      leaf: leaf.address,
      event: { id: leaf.event.id, created_at: leaf.event.created_at },
      // Anyone can name a real parent, so a chain with a gap must not hide the reason why the real one fails.
      rank: operator ? 1 + Number(chain.continuous) : 0,
      keys,
      warnings: [
        ...conflictsOf(view, signers.flatMap(view.lineages.lineage)),
        ...(chain.tied ? (['version_conflict'] as const) : []),
      ],
    },
  ];
}

/** With `leaves`, only the chains that end at those delegations are looked at. */
export function assess(view: View, agent: string, operators: Operators, leaves?: readonly Fact[]): Standing {
  const refusal = checkKey(view, agent, 'The request comes from', 'sign with its successor');
  const candidates =
    refusal || operators === 'any'
      ? []
      : [
          ...inPerson(view, agent, operators),
          ...chainsTo(view, agent, operators, leaves).flatMap((chain) => toCandidate(view, agent, chain)),
        ];
  return {
    agent,
    actsFor: view.lineages.represented(agent),
    refusal,
    candidates: candidates.sort(byRelevance),
    warnings: conflictsOf(view, view.lineages.lineage(agent)),
    validUntil: view.clock.validUntil,
  };
}

export interface Verdict {
  readonly denial: Denial | undefined;
  /** The candidate that allowed the request, or whose failure is reported. */
  readonly candidate: Candidate | undefined;
}

export const grants = ({ outcome }: Candidate, need: Need): boolean =>
  outcome.ok && covers(outcome.value.scope, need);

/** One chain must cover the whole need. */
export function authorize(standing: Standing, operators: Operators, need: Need): Verdict {
  const { agent, refusal, candidates } = standing;
  if (refusal || operators === 'any') return { denial: refusal, candidate: undefined };
  const granting = candidates.find((candidate) => grants(candidate, need));
  if (granting) return { denial: undefined, candidate: granting };

  const candidate = candidates.find(({ leaf, outcome }) => leaf ?? !outcome.ok);
  if (!candidate) {
    const message =
      candidates.length > 0
        ? `The identity of operator ${short(agent)} lacks the capability ${quote(need.capability)}; add it there.`
        : `No known delegation names key ${short(agent)}; ask a trusted operator for one, or send its chain along.`;
    return { denial: deny('no_delegation', message), candidate };
  }
  if (!candidate.outcome.ok) return { denial: candidate.outcome.error, candidate };
  const hop = `Hop ${candidate.chain.length} (the delegation to ${short(agent)})`;
  const lacks = shortfall(candidate.outcome.value.scope, need);
  return { denial: deny('out_of_scope', `${hop} ${lacks}; ask for a wider delegation.`), candidate };
}
