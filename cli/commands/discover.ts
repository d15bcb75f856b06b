import type { Command } from 'commander';
import type { Agent } from '../../shared/discovery/agents.ts';
import { toNpub } from '../../shared/nostr/keys.ts';
import { discover } from '../../shared/relays/discovery.ts';
import { ok } from '../../shared/values/result.ts';
import { Invocation } from '../invocation.ts';
import { eventsOption, examples, listed, one, parseLabel, relayOption } from '../options.ts';

interface Options {
  readonly capability?: string;
  readonly key?: string;
  readonly d?: string;
  readonly from?: string[];
}

const linesOf = ({
  name,
  npub,
  trust,
  capabilities,
  endpoints,
  operator,
  operatorVerified,
  lineage,
}: Agent): (string | false)[] => [
  `${trust ? `${trust.bounded.toFixed(4)}  ` : ''}${npub}  ${name}`,
  `  capabilities  ${capabilities.join(', ')}`,
  !lineage.includes(operator) &&
    `  operator      ${toNpub(operator)} (${operatorVerified ? 'verified' : 'only claimed'})`,
  ...Object.entries(endpoints).map(([kind, url]) => `  ${kind.padEnd(13)} ${url}`),
];

async function find({ capability, key, d, from }: Options, command: Command): Promise<void> {
  const run = new Invocation(command);
  const query = {
    capability,
    d,
    key: key && run.home.keyOf(key),
    from: from?.map((anchor) => run.home.keyOf(anchor)),
  };
  const found = await discover(query, run.sources());
  run.warnOf(found);
  const none =
    found.relays.length > 0
      ? 'No agent matches.'
      : 'No agent on this machine matches. Name a relay with --relay.';
  run.out.result(found, found.agents.length > 0 ? found.agents.flatMap(linesOf) : [none]);
}

export function addDiscover(program: Command): void {
  const command = program
    .command('discover')
    .description('find agents that are in force')
    .option('--capability <name>', 'by what they offer', one(parseLabel))
    .option('--key <key>', 'by any key of their lineage')
    .option('--d <name>', 'by their lasting name')
    .option('--from <key>', "rank by this anchor's trust", listed(ok))
    .addOption(eventsOption())
    .addOption(relayOption())
    .action(find);
  examples(command, 'discover --capability weather --from acme --relay wss://relay.example.com');
}
