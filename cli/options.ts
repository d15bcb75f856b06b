import { type Command, InvalidArgumentError, Option } from 'commander';
import type * as z from 'zod';
import { parseRelayUrl } from '../shared/relays/url.ts';
import { fail, ok, type Result } from '../shared/values/result.ts';
import { check, label } from '../shared/values/schema.ts';
import { programName } from './command-line.ts';

type Parser<T> = (typed: string) => Result<T>;

export const one =
  <T>(parse: Parser<T>) =>
  (typed: string): T => {
    const parsed = parse(typed);
    if (!parsed.ok) throw new InvalidArgumentError(`Please ${parsed.error}.`);
    return parsed.value;
  };

export const repeated =
  <T>(parse: Parser<T>) =>
  (typed: string, earlier: T[] = []): T[] => [...new Set([...earlier, one(parse)(typed)])];

/** Repeated, or separated by commas. */
export const listed =
  <T>(parse: Parser<T>) =>
  (typed: string, earlier: T[] = []): T[] =>
    typed.split(',').reduce((all, item) => repeated(parse)(item.trim(), all), earlier);

export const by =
  <T>(schema: z.ZodType<T>): Parser<T> =>
  (typed) =>
    check(schema, typed);

export const parseLabel: Parser<string> = by(label);

export const numberIn =
  (min: number, max: number, whole = true): Parser<number> =>
  (typed) =>
    (whole ? /^\d+$/ : /^(\d+|\d*\.\d+)$/).test(typed.trim()) && Number(typed) >= min && Number(typed) <= max
      ? ok(Number(typed))
      : fail(`use a ${whole ? 'whole ' : ''}number from ${min} to ${max}`);

const UNITS: Readonly<Record<string, number>> = {
  s: 1,
  m: 60,
  h: 3600,
  d: 86_400,
  w: 604_800,
  y: 31_536_000,
};

export const parseDuration: Parser<number> = (typed) => {
  const [, count, unit = ''] = /^([1-9]\d{0,7}) ?([smhdwy])$/.exec(typed.trim()) ?? [];
  return count
    ? ok(Number(count) * (UNITS[unit] ?? 0))
    : fail('use a duration such as 90s, 30m, 24h, 7d or 1y');
};

export const parseHttpUrl: Parser<string> = (typed) => {
  const url = URL.canParse(typed) ? new URL(typed) : undefined;
  return url && /^https?:$/.test(url.protocol) && !url.username && !url.password
    ? ok(url.href)
    : fail('use a URL such as https://api.example.com');
};

export const relayOption = (): Option =>
  new Option('--relay <url>', 'a relay; repeat it for more')
    .argParser(listed(parseRelayUrl))
    .env('NOSTR_AGENT_RELAYS');

export const gatewayOption = (): Option =>
  new Option('--gateway <url>', 'also post events to this gateway').argParser(listed(parseHttpUrl));

export const eventsOption = (): Option =>
  new Option('--events <file>', 'also read events from this file').argParser(repeated(ok));

/** The first is also shown after a mistake in the arguments. */
export function examples(command: Command, ...lines: [string, ...string[]]): Command {
  const shown = lines.map((line) => `  ${programName()} ${line}`);
  return command
    .showHelpAfterError(`For example:\n${shown[0]}\nAdd --help to see the options.`)
    .addHelpText('after', `\nExamples:\n${shown.join('\n')}`);
}
