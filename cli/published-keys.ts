import { findAgent } from '../shared/client/gateway.ts';
import type { Agent } from '../shared/discovery/agents.ts';
import type { Identity } from '../shared/events/identity.ts';
import { commitmentTo } from '../shared/nostr/keys.ts';
import { findIdentitiesOf } from '../shared/relays/lookups.ts';
import { Survey, type SurveyOptions } from '../shared/relays/survey.ts';
import type { Log, Targets } from './home/log.ts';

/** Short, because an ending may be waiting for the answer. */
const RELAY_TIMEOUT_MS = 2000;
const GATEWAY_TIMEOUT_MS = 6000;

export interface Findings {
  readonly survey: Survey;
  /** What each gateway that knows the key says of its lineage. */
  readonly agents: readonly (Agent & { readonly gateway: string })[];
  /** The targets that gave no answer, or not all of it. */
  readonly silent: readonly string[];
}

/** Asks relays and gateways at once. One that fails is a finding, not an error. */
export async function askTargets(
  { relays, gateways }: Targets,
  key: string,
  read: (survey: Survey) => Promise<unknown>,
  known?: SurveyOptions['known'],
): Promise<Findings> {
  const silent: string[] = [];
  const ask = async (url: string): Promise<Findings['agents']> => {
    const agent = await findAgent({ url, timeoutMs: GATEWAY_TIMEOUT_MS }, key).catch(
      () => void silent.push(url),
    );
    return agent ? [{ ...agent, gateway: url }] : [];
  };
  const [survey, ...agents] = await Promise.all([
    Survey.run({ relays, known, timeoutMs: RELAY_TIMEOUT_MS }, (asked) => read(asked).then(() => asked)),
    ...gateways.map(ask),
  ]);
  for (const { url, answered } of survey.reports) if (!answered || survey.truncated) silent.push(url);
  return { survey, agents: agents.flat(), silent };
}

export interface Commitment {
  readonly nextKeyHash: string;
  /** For a message. */
  readonly source: string;
  /** Absent for a gateway, which says what it has pinned. */
  readonly identity?: Identity;
}

/** A key's commitments to a successor. Those that gateways have pinned come first, and then the oldest. */
export function commitmentsIn({ survey, agents }: Findings, key: string): Commitment[] {
  const pinned = agents.flatMap(({ gateway, lineage, nextKeyHash }) => {
    const successor = lineage[lineage.indexOf(key) + 1];
    const hash = successor ? commitmentTo(successor) : nextKeyHash;
    return hash && lineage.includes(key) ? { nextKeyHash: hash, source: gateway } : [];
  });
  const versions = survey
    .view(0)
    .lineages.identities(key)
    .toSorted((a, b) => a.createdAt - b.createdAt);
  return [
    ...pinned,
    ...versions.flatMap((identity) =>
      identity.nextKeyHash ? { nextKeyHash: identity.nextKeyHash, source: 'a relay', identity } : [],
    ),
  ];
}

export interface Rivals {
  /** Published commitments that differ from the log's. */
  readonly all: readonly Commitment[];
  /** One that verifiers go by: a gateway has pinned it, or it is older than the log's. A later one is a thief's. */
  readonly prior: Commitment | undefined;
  readonly silent: readonly string[];
}

/** Whether others know one of our keys by another commitment, and so would refuse its successor. */
export async function findRivals(log: Log, key: string): Promise<Rivals> {
  const [own] = log.identitiesOf(key);
  const findings = await askTargets(log.data, key, (survey) => findIdentitiesOf(survey, [key]));
  const successor = log.successorOf(key);
  const ownHash = successor ? commitmentTo(successor.event.pubkey) : own?.nextKeyHash;
  const all = commitmentsIn(findings, key).filter(({ nextKeyHash }) => nextKeyHash !== ownHash);
  const prior = all.find(({ identity }) => !identity || identity.createdAt <= (own?.createdAt ?? Infinity));
  return { all, prior, silent: findings.silent };
}

/** Relays turn down an event that is dated much further ahead. */
const MAX_AHEAD_SECONDS = 600;

/** The published versions that a new one must be dated after, or a relay would keep them in its place. */
export const outdatable = <T extends { readonly created_at: number }>(
  events: readonly T[],
  now: number,
): T[] => events.filter(({ created_at }) => created_at <= now + MAX_AHEAD_SECONDS);
