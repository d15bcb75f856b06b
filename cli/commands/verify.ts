import type { Command } from 'commander';
import type { Hop } from '../../shared/decisions/decision.ts';
import { chainInputSchema, decideOffline } from '../../shared/decisions/offline.ts';
import { describeScope } from '../../shared/delegation/scope.ts';
import { check } from '../../shared/values/schema.ts';
import { short } from '../../shared/values/text.ts';
import { isoTime, unixNow } from '../../shared/values/time.ts';
import { given } from '../failure.ts';
import { readJsonFile } from '../files.ts';
import { Invocation } from '../invocation.ts';
import { examples } from '../options.ts';

/** Four times the API's limit, because a file may be indented, and in UTF-16. */
const MAX_BYTES = 4 * 1024 * 1024;

const lineOf = ({ result, delegator, delegatee, scope, expiresAt }: Hop, at: number): string =>
  `  ${at + 1}. [${result}] ${short(delegator)} -> ${short(delegatee)}: ${describeScope(scope)}, until ${isoTime(expiresAt)}`;

function verify(path: string, _: object, command: Command): void {
  const { out } = new Invocation(command);
  const decision = decideOffline(
    given(path, check(chainInputSchema, readJsonFile(path, MAX_BYTES))),
    unixNow(),
  );
  const { allow, code, message, hops = [], warnings = [] } = decision;
  out.result(decision, [
    `${allow ? 'Allowed' : `Denied (${code})`}. ${message}`,
    ...hops.map(lineOf),
    ...warnings.map((one) => `Warning: ${one}`),
  ]);
  process.exitCode = allow ? 0 : 1;
}

export function addVerify(program: Command): void {
  const command = program
    .command('verify <file>')
    .description('decide offline from an input of /v1/verify/chain; exit 0 allowed, 1 denied, 2 bad input')
    .action(verify);
  examples(command, 'verify evidence.json', 'verify - < evidence.json');
}
