import { type Command, Option } from 'commander';
import { buildRevocation } from '../../shared/events/builders.ts';
import { REVOCATION_REASONS, type RevocationReason } from '../../shared/events/delegation.ts';
import { nextCreatedAt } from '../../shared/nostr/event.ts';
import { parsePublicKey } from '../../shared/nostr/keys.ts';
import { unixNow } from '../../shared/values/time.ts';
import { Failure } from '../failure.ts';
import type { Log } from '../home/log.ts';
import { Invocation } from '../invocation.ts';
import { examples, gatewayOption, relayOption } from '../options.ts';
import { conclude, publish } from '../publishing.ts';

interface Options {
  readonly reason: RevocationReason;
  readonly unlogged?: boolean;
}

function targetsOf({ home }: Invocation, log: Log, typed: string): string[] {
  if (log.versions(typed).length > 0) return [typed];
  if (!parsePublicKey(typed).ok && !home.names().includes(typed)) {
    throw new Failure(
      'The log has no delegation with this d. "nostr-agent list" shows them; add --unlogged for one that was signed elsewhere.',
    );
  }
  // A delegatee that has rotated still holds what was given to its older keys.
  const local = home.names().includes(typed) ? home.open(typed).log.all('identity') : [];
  const keys = [home.keyOf(typed), ...local.map(({ event }) => event.pubkey)];
  const live = log.liveDelegations(unixNow()).filter(({ delegatee }) => keys.includes(delegatee));
  if (live.length === 0)
    throw new Failure('The log has no live delegation to this key. "nostr-agent list" shows each d.');
  return live.map(({ address }) => address.d);
}

async function revoke(typed: string, { reason, unlogged }: Options, command: Command): Promise<void> {
  const run = new Invocation(command);
  await run.act(async (account) => {
    const { log } = account;
    const revoked = unlogged ? [typed] : targetsOf(run, log, typed.trim());
    const { secretKey } = await account.unlock();
    const events = revoked.map((d) =>
      buildRevocation({ d, reason, createdAt: nextCreatedAt(unixNow(), log.versions(d)) }, secretKey),
    );
    log.append(events);
    conclude(
      run,
      await publish(run, account),
      { revoked, events },
      revoked.map((d) => `Revocation of ${d}, with all below it`),
      true,
    );
  });
}

export function addRevoke(program: Command): void {
  const command = program
    .command('revoke <d-or-key>')
    .description('end one delegation, or all that you gave to a key, for good')
    .addOption(new Option('--reason <reason>', 'why').choices(REVOCATION_REASONS).default('routine'))
    .option('--unlogged', 'revoke a d that is not in the local log')
    .addOption(relayOption())
    .addOption(gatewayOption())
    .action(revoke);
  examples(command, 'revoke 9ea34ceb49806b1a', 'revoke npub1... --reason compromise');
}
