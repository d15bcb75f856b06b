import type { Command } from 'commander';
import { relayName } from '../../shared/relays/url.ts';
import { ok } from '../../shared/values/result.ts';
import { conclude } from '../conclusion.ts';
import { BadInput, Failure } from '../failure.ts';
import { Invocation } from '../invocation.ts';
import { examples, gatewayOption, listed, relayOption } from '../options.ts';
import { publish } from '../publishing.ts';

const plain = (url: string): string => relayName(url).replace(/\/$/, '');

async function publishAll({ forget = [] }: { forget?: string[] }, command: Command): Promise<void> {
  const run = new Invocation(command);
  const isForgotten = (url: string): boolean => forget.map(plain).includes(plain(url));
  const { account } = await run.change(run.actor.name, async ({ log }) => {
    const known = log.targets.map(plain);
    if (!forget.every((url) => known.includes(plain(url))))
      throw new BadInput(`--forget: use one of ${known.join(', ') || 'the URLs in use'}.`);
    log.forgetTargets(isForgotten);
    log.oweEverything();
    log.save();
    return {};
  });
  if (process.env.NOSTR_AGENT_RELAYS?.split(',').some((url) => isForgotten(url.trim())))
    run.out.warn(
      'NOSTR_AGENT_RELAYS still names a relay that you dropped, so the next command adds it again.',
    );

  const publication = await publish(run, account, 'everything');
  conclude(run, publication, {}, [`The current events of ${account.name}:`]);
  // The old relays already have everything, so their answers say nothing of the new one.
  const named = [...(run.options.relay ?? []), ...(run.options.gateway ?? [])]
    .filter((url) => !isForgotten(url))
    .map(plain);
  if (
    named.length > 0 &&
    !publication.answers.some(({ relay, accepted }) => accepted && named.includes(plain(relay)))
  ) {
    const drop = account.command('publish', '--forget', named.join());
    throw new Failure(`${named.join(', ')} accepted nothing. Run this again, or drop it with ${drop}.`);
  }
}

export function addPublish(program: Command): void {
  const command = program
    .command('publish')
    .description('send all your current events to your relays and gateways, and to new ones')
    .addOption(relayOption())
    .addOption(gatewayOption())
    .option('--forget <url>', 'stop using this relay or gateway', listed(ok))
    .action(publishAll);
  examples(
    command,
    'publish',
    'publish --relay wss://new.example.com',
    'publish --gateway https://auth.example.com',
  );
}
