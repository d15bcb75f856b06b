import type { Agent } from '../../../../shared/discovery/agents.ts';
import type { RelayReport } from '../../../../shared/relays/survey.ts';
import { badge, button, type Child, el, fill, key } from './dom.ts';
import { api, ask, type Fields } from './panel.ts';

interface Page {
  readonly agents: Agent[];
  readonly next?: string;
  readonly relays: RelayReport[];
  readonly truncated: boolean;
}

/** Any other scheme, such as `javascript:`, stays text. */
const endpointOf = (url: string): Child =>
  /^https?:\/\//i.test(url)
    ? fill(el('a', '', url), { href: url, rel: 'noreferrer nofollow' }, [])
    : el('code', '', url);

function agentItem(agent: Agent, { from, capability }: Fields): HTMLElement {
  const {
    name,
    pubkey,
    description,
    capabilities,
    endpoints,
    operator,
    operatorVerified,
    lineage,
    trust,
    warnings,
  } = agent;
  const claim = operatorVerified ? badge('verified', 'good') : badge('only claimed', 'warn');
  return el(
    'li',
    '',
    el('strong', '', name),
    ' ',
    key(pubkey),
    ' ',
    lineage.length > 1 && badge('rotated', 'warn'),
    ...warnings.map((warning) => badge(warning, 'bad')),
    trust &&
      from &&
      capability &&
      button(`Trust ${trust.bounded.toFixed(3)}`, () => ask('trust', { from, to: pubkey, capability })),
    el('div', 'dim', `${description} (${capabilities.join(', ')})`),
    !lineage.includes(operator) && el('div', 'dim', 'Operator ', key(operator), ' ', claim),
    ...Object.entries(endpoints).map(([kind, url]) => el('div', 'dim', `${kind} `, endpointOf(url))),
  );
}

async function pageOf(query: Fields): Promise<HTMLElement> {
  const { agents, next, relays, truncated } = await api<Page>(
    `/v1/agents?${new URLSearchParams(query).toString()}`,
  );
  const silent = relays.filter(({ answered }) => !answered).map(({ url }) => url);
  const foot = el(
    'div',
    '',
    el(
      'p',
      'dim',
      `${relays.length - silent.length} of ${relays.length} relays answered.`,
      silent.length > 0 && ` Silent: ${silent.join(', ')}.`,
    ),
    truncated && el('p', 'warn', 'A limit was reached, so agents may be missing.'),
    next &&
      button('More', () => {
        pageOf({ ...query, cursor: next }).then(
          (more) => foot.replaceWith(more),
          (error: Error) => foot.append(el('p', 'bad', error.message)),
        );
      }),
  );
  const items = agents.map((agent) => agentItem(agent, query));
  return el(
    'div',
    '',
    items.length > 0 ? el('ul', 'cards', ...items) : el('p', 'dim', 'No agent matches.'),
    foot,
  );
}

export const showAgents = async ({ by = 'capability', value = '', from = '' }: Fields): Promise<Child[]> => [
  await pageOf({ [by]: value, from: by === 'capability' ? from : '', limit: '20' }),
];
