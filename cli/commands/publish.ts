import type { Command } from 'commander';
import { relayName } from '../../shared/relays/url.ts';
import { ok } from '../../shared/values/result.ts';
import { BadInput, Failure } from '../failure.ts';
import { Invocation } from '../invocation.ts';
import { examples, gatewayOption, listed, relayOption } from '../options.ts';
import { conclude, publish } from '../publishing.ts';

const plain = (url: string): string => relayName(url).replace(/\/$/, '');

async function publishAll({ forget = [] }: { forget?: string[] }, command: Command): Promise<void> {
  const run = new Invocation(command);
  await run.act(async (account) => {
    const { data } = account.log;
    const known = [...data.relays, ...data.gateways].map(plain);
    if (!forget.every((url) => known.includes(plain(url))))
      throw new BadInput(`--forget: use one of ${known.join(', ') || 'the URLs in use'}.`);
    const stays = (url: string): boolean => !forget.map(plain).includes(plain(url));
    Object.assign(data, { relays: data.relays.filter(stays), gateways: data.gateways.filter(stays) });

    const publication = await publish(run, account, true);
    conclude(run, publication, {}, [`The current events of ${account.name}:`], true);
    // The old relays already have everything, so their answers say nothing of the new one.
    const named = [...(run.options.relay ?? []), ...(run.options.gateway ?? [])].map(plain);
    if (
      named.length > 0 &&
      !publication.answers.some(({ relay, accepted }) => accepted && named.includes(plain(relay)))
    ) {
      throw new Failure(`${named.join(', ')} accepted nothing. Run this again, or drop it with --forget.`);
    }
  });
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
