import type { RelayAnswer } from '../shared/relays/publish.ts';
import { Failure } from './failure.ts';
import { groupBy } from './home/grouping.ts';
import type { Invocation } from './invocation.ts';
import type { Publication, Undelivered } from './publishing.ts';

const counted = (count: number, noun: string): string => `${count} ${noun}${count === 1 ? '' : 's'}`;

const answerLines = (answers: readonly RelayAnswer[]): string[] =>
  [...groupBy(answers, ({ relay }) => relay)].map(([target, own]) => {
    const refused = own.filter(({ accepted }) => !accepted);
    const why = [...new Set(refused.map(({ message }) => message || 'refused'))].slice(0, 3).join('; ');
    return `  ${target}: accepted ${own.length - refused.length} of ${own.length}${why && ` (${why})`}`;
  });

function debtLine({ target, events, endings }: Undelivered): string {
  return endings === 0
    ? `${target} has not taken ${counted(events, 'event')}.`
    : `${target} has not taken ${counted(endings, 'ending')}, so whoever relies on it may still allow what you ended.`;
}

/** What went wrong with the delivery, and whether the command has failed by it. */
function shortfallOf(publication: Publication): { text: string; fails: boolean } | undefined {
  const { account, purpose, unpublished, undelivered } = publication;
  const retry = `run ${account.command('publish')} to retry`;
  if (account.log.targets.length === 0) {
    const text = `No relay or gateway is set, so this is only in the local log. Run ${account.command('publish')} with --relay or --gateway and its URL.`;
    return { text, fails: purpose !== 'grant' };
  }
  const [first] = undelivered;
  if (!first) return undefined;
  const debts = undelivered.map(debtLine).join(' ');
  const lost = unpublished.filter((id) => purpose === 'everything' || account.log.fresh.has(id));
  const fails = lost.length > 0 || (purpose !== 'grant' && undelivered.some(({ endings }) => endings > 0));
  const forget = account.command('publish', '--forget', first.target);
  const text =
    lost.length > 0
      ? `Nothing accepted ${lost.length} of the events. They are signed and kept: ${retry}.`
      : `${debts} Each command that publishes tries again, or ${retry}. If a target is gone for good, drop it, as in ${forget}.`;
  return { text, fails };
}

/** Prints a command's result with each target's answer. `problems` are the command's own reasons to fail. */
export function conclude(
  run: Invocation,
  publication: Publication,
  data: object,
  lines: readonly (string | false | undefined)[],
  problems: readonly string[] = [],
): void {
  const { answers, unpublished, undelivered, disputes } = publication;
  run.out.result({ ...data, answers, unpublished, undelivered }, [...lines, ...answerLines(answers)]);
  const failures = [...run.problems, ...problems];
  const shortfall = shortfallOf(publication);
  for (const dispute of disputes) if (!failures.includes(dispute)) run.out.warn(dispute);
  if (shortfall?.fails) failures.push(shortfall.text);
  else if (shortfall) run.out.warn(shortfall.text);
  if (failures.length > 0) throw new Failure(failures.join(' '));
}
