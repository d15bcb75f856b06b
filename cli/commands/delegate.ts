import type { Command } from 'commander';
import { basisOf } from '../../shared/delegation/evidence.ts';
import { type Ceiling, ceilingOf, checkTerms } from '../../shared/delegation/invariants.ts';
import { describeScope } from '../../shared/delegation/scope.ts';
import { chainsTo } from '../../shared/delegation/standing.ts';
import { buildDelegation } from '../../shared/events/builders.ts';
import { type DelegationInput, delegationId, delegationTemplate } from '../../shared/events/delegation.ts';
import type { Identity } from '../../shared/events/identity.ts';
import { readDraft } from '../../shared/events/read.ts';
import type { View } from '../../shared/identity/view.ts';
import type { Address } from '../../shared/nostr/address.ts';
import { KIND } from '../../shared/nostr/event.ts';
import { toNpub } from '../../shared/nostr/keys.ts';
import { findChains, findLineages } from '../../shared/relays/lookups.ts';
import { MAX_HOPS } from '../../shared/values/limits.ts';
import { messageOf } from '../../shared/values/result.ts';
import { text } from '../../shared/values/schema.ts';
import { isoTime, unixNow } from '../../shared/values/time.ts';
import { conclude } from '../conclusion.ts';
import { requireReplaceable, writeEventFile } from '../event-files.ts';
import { Failure, given } from '../failure.ts';
import type { Log } from '../home/log.ts';
import { Invocation } from '../invocation.ts';
import {
  by,
  eventsOption,
  examples,
  gatewayOption,
  listed,
  numberIn,
  one,
  parseDuration,
  parseLabel,
  relayOption,
  repeated,
} from '../options.ts';
import { publish } from '../publishing.ts';

interface Options {
  readonly capability: string[];
  readonly resource?: string[];
  readonly action?: string[];
  readonly for?: number;
  readonly maxDepth?: number;
  readonly under?: string;
  readonly out?: string;
}

interface Parent {
  readonly address: Address;
  readonly ceiling: Ceiling;
}

const DEFAULT_SECONDS = 86_400;
const DEFAULT_MAX_DEPTH = 4;

/** Anyone can delegate to any key, so only chains from the named operator count. */
function parentsFor(view: View, identity: Identity, under: string | undefined): Parent[] {
  const self = identity.event.pubkey;
  const operator = under ?? identity.operator;
  if (view.lineages.actsFor(self, operator)) {
    const offer =
      under === undefined &&
      chainsTo(view, self, undefined).find((chain) => !chain.denial && chain.operator !== self);
    if (!offer) return [{ address: identity.address, ceiling: ceilingOf(identity) }];
    const other = toNpub(offer.operator ?? self);
    throw new Failure(
      `This identity is its own operator, but also holds a delegation from ${other}. Say whose authority to pass on: --under ${other} or --under ${identity.d}.`,
    );
  }
  const chains = chainsTo(view, self, view.lineages.lineage(operator)).filter(
    (chain) => chain.operator && chain.continuous,
  );
  const parents = chains.flatMap(({ denial, hops, ceilings }) =>
    denial ? [] : { address: hops.at(-1)!.address, ceiling: ceilings.at(-1)! },
  );
  if (parents.length > 0) return parents.sort((a, b) => b.ceiling.expiresAt - a.ceiling.expiresAt);
  const none = `No chain from the operator ${toNpub(operator)} to this key is known. Ask for a delegation, or give its file with --events.`;
  throw new Failure(chains[0]?.denial?.message ?? none);
}

function draft(
  { address, ceiling }: Parent,
  self: string,
  delegatee: string,
  options: Options,
  log: Log,
): DelegationInput {
  const now = unixNow();
  const scope = {
    capabilities: options.capability,
    resources: options.resource ?? [],
    actions: options.action ?? [],
  };
  let issuedAt = now;
  // The same terms in the same second would give the `d` of an earlier delegation, which may be revoked.
  while (log.versions(delegationId(self, { delegatee, scope, issuedAt })).length > 0) issuedAt++;
  return {
    delegatee,
    parent: address,
    scope,
    issuedAt,
    expiresAt: options.for ? now + options.for : Math.min(now + DEFAULT_SECONDS, ceiling.expiresAt),
    currentDepth: ceiling.depth + 1,
    maxChainDepth: options.maxDepth ?? (ceiling.depth === 0 ? DEFAULT_MAX_DEPTH : ceiling.maxDepth),
  };
}

async function delegate(to: string, options: Options, command: Command): Promise<void> {
  const run = new Invocation(command);
  const delegatee = run.home.keyOf(to);
  const under = options.under && run.home.keyOf(options.under);
  if (options.out) requireReplaceable(options.out);
  const self = run.actor.identity.event.pubkey;
  const survey = await run.survey(async (asked) => {
    await findLineages(asked, [self, delegatee]);
    await findChains(asked, [self]);
  }, true);

  const signed = await run.sign(({ log }, { secretKey, identity }) => {
    if (identity.event.pubkey !== self) throw new Failure('The key was rotated meanwhile. Run this again.');
    const view = survey.view(unixNow());

    const drafts = parentsFor(view, identity, under).map((parent) => {
      const input = draft(parent, self, delegatee, options, log);
      const { unverified: hop } = given(
        'This delegation would be invalid',
        readDraft(delegationTemplate(input, self), self),
      );
      return { input, denial: hop.type === 'delegation' ? checkTerms(view, hop, parent.ceiling) : undefined };
    });
    const { input, denial } = drafts.find((one) => !one.denial) ?? drafts[0]!;
    if (denial) throw new Failure(`Nothing was signed (${denial.code}). ${denial.message}`);

    const event = buildDelegation(input, secretKey);
    const leaf = input.parent.kind === KIND.delegation ? input.parent : undefined;
    const above = basisOf(survey.facts, {}, unixNow(), self, leaf).facts.map((fact) => fact.event);
    log.noteLineage(view.lineages.lineage(delegatee));
    log.append([event], above);
    return { input, event, above };
  });

  const { account, input, event, above } = signed;
  const problems: string[] = [];
  try {
    if (options.out) writeEventFile(options.out, [...above, event]);
  } catch (error) {
    // The delegation is on record by now, so its `d` must still be told.
    problems.push(messageOf(error));
  }
  const d = delegationId(self, input);
  const { scope, expiresAt, currentDepth: depth } = input;
  const lines = [
    `Delegation ${d} to ${toNpub(delegatee)}`,
    `  ${describeScope(scope)}, at depth ${depth}, until ${isoTime(expiresAt)}`,
  ];
  conclude(
    run,
    await publish(run, account, 'grant'),
    { d, delegatee, scope, expiresAt, depth, event },
    lines,
    problems,
  );
}

export function addDelegate(program: Command): void {
  const command = program
    .command('delegate <key>')
    .description('give a key part of your authority; it finds the parent, and refuses to widen it')
    .requiredOption('--capability <name>', 'repeat it for more', listed(parseLabel))
    .option('--resource <name>', "repeat it for more; by default, the parent's", repeated(by(text(1, 256))))
    .option('--action <name>', "such as read or write; by default, the parent's", listed(parseLabel))
    .option('--for <duration>', "by default 24h, or up to the parent's expiry", one(parseDuration))
    .option(
      '--max-depth <hops>',
      `the longest chain that may use it; by default ${DEFAULT_MAX_DEPTH}, or the parent's`,
      one(numberIn(1, MAX_HOPS)),
    )
    .option('--under <key>', "the operator whose authority is passed on; by default, the identity's")
    .option('--out <file>', 'also write the whole chain to this file')
    .addOption(eventsOption())
    .addOption(relayOption())
    .addOption(gatewayOption())
    .action(delegate);
  examples(
    command,
    'delegate bot --as acme --capability weather,geo --for 30d',
    'delegate bot --as forecaster --capability weather --action read --for 24h',
  );
}
