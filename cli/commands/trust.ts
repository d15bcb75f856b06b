import type { Command } from 'commander';
import { trustFromRelays } from '../../shared/relays/discovery.ts';
import type { TrustSettings } from '../../shared/trust/settings.ts';
import { MAX_TRUST_DEPTH } from '../../shared/values/limits.ts';
import { ok } from '../../shared/values/result.ts';
import { short } from '../../shared/values/text.ts';
import { Invocation } from '../invocation.ts';
import { eventsOption, examples, listed, numberIn, one, parseLabel, relayOption } from '../options.ts';

interface Options extends Partial<TrustSettings> {
  readonly capability: string;
  readonly from?: string[];
}

async function trust(
  typed: string,
  { capability, from, depth, decay, epsilon }: Options,
  command: Command,
): Promise<void> {
  const run = new Invocation(command);
  const anchors = from?.map((key) => run.home.keyOf(key)) ?? [run.actor.identity.event.pubkey];
  const found = await trustFromRelays(
    { anchors, to: run.home.keyOf(typed), capability, depth, decay, epsilon },
    run.sources(),
  );
  run.warnOf(found);
  run.out.result(found, [
    `bounded ${found.bounded.toFixed(4)}   score ${found.score.toFixed(4)}`,
    ...found.paths.map(({ keys, weights, value, counted }) => {
      const path = keys
        .map((key, at) => (at === 0 ? short(key) : `-${weights[at - 1]}-> ${short(key)}`))
        .join(' ');
      return `  ${value.toFixed(4)}  ${path}${counted ? '' : '  (shares an edge)'}`;
    }),
  ]);
}

export function addTrust(program: Command): void {
  const command = program
    .command('trust <key>')
    .description("show an anchor's trust in a key, with the strongest paths")
    .requiredOption('--capability <name>', 'trust is per capability', one(parseLabel))
    .option('--from <key>', 'an anchor; by default, you', listed(ok))
    .option('--depth <edges>', 'the longest path; by default 4', one(numberIn(1, MAX_TRUST_DEPTH)))
    .option('--decay <0..1>', 'for each edge; by default 0.5', one(numberIn(0, 1, false)))
    .option('--epsilon <0..1>', 'the weakest path that counts; by default 0.01', one(numberIn(0, 1, false)))
    .addOption(eventsOption())
    .addOption(relayOption())
    .action(trust);
  examples(command, 'trust bot --capability weather --from acme');
}
