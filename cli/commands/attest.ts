import type { Command } from 'commander';
import { currentIdentity } from '../../shared/discovery/agents.ts';
import { buildAttestation } from '../../shared/events/builders.ts';
import { nextCreatedAt } from '../../shared/nostr/event.ts';
import { toNpub } from '../../shared/nostr/keys.ts';
import { findLineages } from '../../shared/relays/lookups.ts';
import { unixNow } from '../../shared/values/time.ts';
import { Failure } from '../failure.ts';
import { Invocation } from '../invocation.ts';
import { examples, gatewayOption, numberIn, one, parseLabel, relayOption } from '../options.ts';
import { conclude, publish } from '../publishing.ts';

interface Options {
  readonly capability: string;
  /** Absent in a retraction. */
  readonly confidence?: number;
  readonly evidence?: string;
  readonly context?: string;
}

async function attest(
  typed: string,
  { capability, confidence = 0, evidence, context }: Options,
  command: Command,
): Promise<void> {
  const run = new Invocation(command);
  const attestee = run.home.keyOf(typed);
  await run.act(async (account) => {
    const { secretKey, identity } = await account.unlock();
    const view = (await run.survey((asked) => findLineages(asked, [attestee]), true)).view(unixNow());
    const lineage = view.lineages.lineage(attestee);
    if (lineage.includes(identity.event.pubkey))
      throw new Failure('An attestation of your own lineage counts for nothing. Ask another key for one.');
    const earlier = account.log
      .all('attestation')
      .filter((said) => said.capability === capability && lineage.includes(said.attestee));
    if (confidence === 0 && earlier.length === 0)
      run.out.warn('The log has no attestation of this key for this capability.');

    const createdAt = nextCreatedAt(
      unixNow(),
      earlier.map(({ event }) => event),
    );
    const attesteeD = currentIdentity(view, attestee)?.d;
    const event = buildAttestation(
      { attestee, attesteeD, capability, confidence, createdAt, evidence, context },
      secretKey,
    );
    account.log.append([event]);
    const line =
      confidence > 0
        ? `Attestation of ${toNpub(attestee)} for ${capability}: ${confidence}`
        : `Retraction for ${toNpub(attestee)} and ${capability}`;
    conclude(
      run,
      await publish(run, account),
      { attestee, capability, confidence, event },
      [line],
      confidence === 0,
    );
  });
}

export function addAttest(program: Command): void {
  const about = (name: string, description: string): Command =>
    program
      .command(`${name} <key>`)
      .description(description)
      .requiredOption('--capability <name>', 'trust is per capability', one(parseLabel))
      .addOption(relayOption())
      .addOption(gatewayOption())
      .action(attest);

  const attesting = about('attest', 'say how far you trust a key')
    .requiredOption('--confidence <0..1>', 'how far', one(numberIn(0, 1, false)))
    .option('--evidence <text>', 'what it rests on')
    .option('--context <text>', 'where it applies');
  examples(attesting, 'attest npub1... --capability weather --confidence 0.9');
  examples(about('retract', 'take an attestation back'), 'retract npub1... --capability weather');
}
