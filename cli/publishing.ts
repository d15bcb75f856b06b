import { rmSync } from 'node:fs';
import { postEvents } from '../shared/client/gateway.ts';
import { addressOf } from '../shared/nostr/address.ts';
import { KIND, type NostrEvent } from '../shared/nostr/event.ts';
import { chunks } from '../shared/relays/paging.ts';
import { publishEvents, type RelayAnswer } from '../shared/relays/publish.ts';
import { messageOf } from '../shared/values/result.ts';
import { unixNow } from '../shared/values/time.ts';
import { Failure } from './failure.ts';
import { type Account, JOURNAL_FILE } from './home/account.ts';
import type { Log } from './home/log.ts';
import type { Invocation } from './invocation.ts';

export interface Publication {
  /** A gateway's answers are among them, under its URL. */
  readonly answers: RelayAnswer[];
  /** Ids that nothing has accepted. */
  readonly unpublished: string[];
}

/** With their chain, this many stay within the limits of one call. */
const GATEWAY_BATCH = 32;

/** A gateway keeps only what its operators reach, so each event goes with the chain above it. */
function withChain(log: Log, events: readonly NostrEvent[]): NostrEvent[] {
  const identities = log.current(unixNow()).filter(({ kind }) => kind === KIND.identity);
  const revoked = events.flatMap((event) =>
    event.kind === KIND.delegation ? log.versions(addressOf(event).d).slice(0, 1) : [],
  );
  const chain = [...log.data.held.slice(-48), ...identities.slice(-16), ...revoked];
  return [...new Map([...chain, ...events].map((event) => [event.id, event])).values()];
}

async function postTo(url: string, log: Log, events: readonly NostrEvent[]): Promise<RelayAnswer[]> {
  const answers: RelayAnswer[] = [];
  for (const batch of chunks(events, GATEWAY_BATCH)) {
    const reports = await postEvents(
      { url, token: process.env.NOSTR_AGENT_TOKEN },
      withChain(log, batch),
    ).catch(messageOf);
    for (const { id } of batch) {
      const report =
        typeof reports === 'string'
          ? { accepted: false, message: reports }
          : reports.find((one) => one.id === id);
      answers.push({
        relay: url,
        id,
        accepted: report?.accepted ?? false,
        message: report?.message ?? 'no report',
      });
    }
  }
  return answers;
}

/** Targets once named are remembered, so that a revocation goes wherever its delegation went. */
export function rememberTargets({ options }: Invocation, { data }: Log): void {
  data.relays = [...new Set([...data.relays, ...(options.relay ?? [])])];
  data.gateways = [...new Set([...data.gateways, ...(options.gateway ?? [])])];
}

/** Sends what is not published yet, or with `everything` all that is current. */
export async function publish(
  run: Invocation,
  { log, journalPath }: Account,
  everything = false,
): Promise<Publication> {
  rememberTargets(run, log);
  const { relays, gateways } = log.data;
  const current = log.current(unixNow());
  const events = current.filter(({ id }) => everything || log.data.unpublished.includes(id));
  if (relays.length + gateways.length > 0 && events.length > 0) run.out.progress('Publishing...');
  const answers = (
    await Promise.all([publishEvents(relays, events), ...gateways.map((url) => postTo(url, log, events))])
  ).flat();

  const accepted = new Set(answers.filter((answer) => answer.accepted).map(({ id }) => id));
  const unpublished = events.map(({ id }) => id).filter((id) => !accepted.has(id));
  log.data.unpublished = unpublished.filter((id) => log.data.unpublished.includes(id));
  log.save();
  const isDone = log.data.unpublished.length === 0 || answers.length === 0;
  if (isDone && !JOURNAL_FILE.read(journalPath)?.keys) rmSync(journalPath, { force: true });
  return { answers, unpublished };
}

function answerLines({ answers }: Publication): string[] {
  return [...new Set(answers.map(({ relay }) => relay))].map((target) => {
    const own = answers.filter(({ relay }) => relay === target);
    const refused = own.filter(({ accepted }) => !accepted);
    const why = [...new Set(refused.map(({ message }) => message || 'refused'))].slice(0, 3).join('; ');
    return `  ${target}: accepted ${own.length - refused.length} of ${own.length}${why && ` (${why})`}`;
  });
}

/** Prints a command's result with each target's answer. `mustReach` is for events that do nothing until others know of them. */
export function conclude(
  run: Invocation,
  publication: Publication,
  data: object,
  lines: readonly (string | false | undefined)[],
  mustReach = false,
): void {
  run.out.result({ ...data, ...publication }, [...lines, ...answerLines(publication)]);
  if (publication.unpublished.length === 0) return;
  if (publication.answers.length > 0) {
    throw new Failure(
      `Nothing accepted ${publication.unpublished.length} of the events. They are signed and kept: run "nostr-agent publish" to retry.`,
    );
  }
  const unsent =
    'No relay or gateway is set, so this is only in the local log. Run "nostr-agent publish --relay URL" (or --gateway URL).';
  if (mustReach) throw new Failure(unsent);
  run.out.warn(unsent);
}
