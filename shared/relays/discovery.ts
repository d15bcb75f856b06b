import {
  type Agent,
  type AgentQuery,
  agentQuerySchema,
  agentsMatching,
  byTrust,
  keysMatching,
} from '../discovery/agents.ts';
import type { Trust } from '../trust/network.ts';
import { checkTrustQuery, type TrustQuery, trustReader } from '../trust/offline.ts';
import { check } from '../values/schema.ts';
import { unixNow } from '../values/time.ts';
import { findAttestations, findChains, findIdentities } from './lookups.ts';
import { type RelayReport, Survey, type SurveyOptions } from './survey.ts';

export interface Discovery {
  readonly agents: Agent[];
  readonly relays: RelayReport[];
  /** A limit was reached, so agents may be missing. */
  readonly truncated: boolean;
}

export const NOTHING_ASKED = 'give a capability, a key or a d to look for';

/** Every matching lineage, whether in force or not. */
export async function surveyAgents(survey: Survey, query: AgentQuery): Promise<Discovery> {
  if (!query.key) await findIdentities(survey, query.d ? 'd' : 't', query.d ?? query.capability ?? '');
  await findChains(survey, keysMatching(survey.view(0), query));
  const agents = agentsMatching(survey.view(unixNow()), query);
  return { agents, relays: survey.reports, truncated: survey.truncated };
}

export const inForce = (agents: readonly Agent[]): Agent[] =>
  agents.filter(({ status }) => status === 'active');

/** An empty answer must not pass for "nobody is there". */
export function requireAnswer(survey: Survey): void {
  if (!survey.unanswered) return;
  const reasons = survey.reports.map(({ url, error }) => `${url}: ${error}`).join('; ');
  throw new Error(`No relay answered (${reasons}). Check the relay URLs and the network.`);
}

export interface DiscoverQuery {
  readonly capability?: string;
  readonly key?: string;
  readonly d?: string;
  /** Anchors by whose trust to rank. It needs a `capability`. */
  readonly from?: readonly string[];
}

/** Finds agents in force on the union of the relays. It throws if no relay answers. */
export async function discover(
  { from = [], ...typed }: DiscoverQuery,
  options: SurveyOptions,
): Promise<Discovery> {
  const parsed = check(agentQuerySchema, typed);
  if (!parsed.ok) throw new TypeError(parsed.error);
  const query = parsed.value;
  if (!query.capability && !query.key && !query.d) throw new TypeError(NOTHING_ASKED);
  const [anchor] = from;
  const ranking =
    anchor && checkTrustQuery({ anchors: [...from], to: anchor, capability: query.capability as string });

  return Survey.run(options, async (survey) => {
    let agents = inForce((await surveyAgents(survey, query)).agents);
    if (ranking) {
      await findAttestations(survey, ranking.anchors, ranking.capability, ranking.depth);
      const trustIn = trustReader(survey.view(unixNow()), ranking);
      agents = agents.map((agent) => {
        const { score, bounded } = trustIn(agent.pubkey);
        return { ...agent, trust: { score, bounded } };
      });
    }
    requireAnswer(survey);
    return { agents: agents.sort(byTrust), relays: survey.reports, truncated: survey.truncated };
  });
}

/** Trust as the relays' attestations give it. It throws if no relay answers. */
export async function trustFromRelays(
  typed: TrustQuery,
  options: SurveyOptions,
): Promise<Trust & { relays: RelayReport[] }> {
  const query = checkTrustQuery(typed);
  return Survey.run({ ...options, pins: query.pins ?? options.pins }, async (survey) => {
    await findAttestations(survey, query.anchors, query.capability, query.depth);
    requireAnswer(survey);
    const trust = trustReader(survey.view(query.at ?? unixNow()), query)(query.to);
    return { ...trust, truncated: trust.truncated || survey.truncated, relays: survey.reports };
  });
}
