import type { Command } from 'commander';
import { describeScope } from '../../shared/delegation/scope.ts';
import { type Branch, delegationTree, MAX_TREE_SIZE } from '../../shared/discovery/tree.ts';
import { toNpub } from '../../shared/nostr/keys.ts';
import { findChains, findDelegationsFrom } from '../../shared/relays/lookups.ts';
import { short } from '../../shared/values/text.ts';
import { isoTime, unixNow } from '../../shared/values/time.ts';
import { Invocation } from '../invocation.ts';
import { eventsOption, examples, relayOption } from '../options.ts';

function lineOf({ depth, d, delegatee, name, rotatedTo, scope, expiresAt, status }: Branch): string {
  const who = `${name ? `${name} ` : ''}${short(delegatee)}${rotatedTo ? `, rotated to ${short(rotatedTo)}` : ''}`;
  return `${'   '.repeat(depth - 1)}└─ [${status}] ${d} to ${who}: ${describeScope(scope)}, until ${isoTime(expiresAt)}`;
}

async function list(typed: string | undefined, _: object, command: Command): Promise<void> {
  const run = new Invocation(command);
  const key = typed ? run.home.keyOf(typed) : run.actor.identity.event.pubkey;
  const survey = await run.survey(async (asked) => {
    await findChains(asked, [key]);
    await findDelegationsFrom(asked, key);
  });
  const tree = delegationTree(survey.view(unixNow()), key);
  run.out.result(tree, [
    toNpub(key),
    ...tree.delegations.map(lineOf),
    tree.delegations.length === 0 && 'No delegations.',
    tree.truncated && `Only the first ${MAX_TREE_SIZE} are shown. List a delegatee's key to see more.`,
  ]);
}

export function addList(program: Command): void {
  const command = program
    .command('list [key]')
    .description('show what a key has delegated, as a tree')
    .addOption(eventsOption())
    .addOption(relayOption())
    .action(list);
  examples(command, 'list', 'list acme --relay wss://relay.example.com');
}
