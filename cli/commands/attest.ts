import type { Command } from 'commander';
import { currentIdentity } from '../../shared/discovery/agents.ts';
import { buildAttestation } from '../../shared/events/builders.ts';
import { nextCreatedAt, type NostrEvent } from '../../shared/nostr/event.ts';
import { publicKeyOf, toNpub } from '../../shared/nostr/keys.ts';
import { findLineages } from '../../shared/relays/lookups.ts';
import { unixNow } from '../../shared/values/time.ts';
import { conclude } from '../conclusion.ts';
import { Failure } from '../failure.ts';
import type { Account } from '../home/account.ts';
import { Invocation } from '../invocation.ts';
import { examples, gatewayOption, numberIn, one, parseLabel, relayOption } from '../options.ts';
import { publish } from '../publishing.ts';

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
  if (confidence === 0) await run.mendLog();
  const attestee = run.home.keyOf(typed);
  const view = (await run.survey((asked) => findLineages(asked, [attestee]), true)).view(unixNow());
  const lineage = view.lineages.lineage(attestee);

  function sign({ log }: Account, secretKey: Uint8Array): { event: NostrEvent } {
    if (lineage.includes(publicKeyOf(secretKey)))
      throw new Failure('An attestation of your own lineage counts for nothing. Ask another key for one.');
    const earlier = log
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
    log.append([event]);
    return { event };
  }

  const { account, event } = await (confidence > 0
    ? run.sign((signing, { secretKey }) => sign(signing, secretKey))
    : run.signEnding(sign));
  const line =
    confidence > 0
      ? `Attestation of ${toNpub(attestee)} for ${capability}: ${confidence}`
      : `Retraction for ${toNpub(attestee)} and ${capability}`;
  const publication = await publish(run, account, confidence > 0 ? 'grant' : 'ending');
  conclude(run, publication, { attestee, capability, confidence, event }, [line]);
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
  examples(attesting, 'attest bot --as acme --capability weather --confidence 0.9');
  examples(about('retract', 'take an attestation back'), 'retract bot --as acme --capability weather');
}
