import { dirname, resolve } from 'node:path';
import type { Command } from 'commander';
import { sharedWithProduction } from '../deployment/production-secrets.ts';
import { Invocation } from '../invocation.ts';
import { stopOnSignal } from '../local/signals.ts';
import { startWorkers } from '../local/workers.ts';
import { examples, numberIn, one } from '../options.ts';
import { loadPolicy, missingSecrets, policyOption, secretsOption } from '../policy-file.ts';
import { loadSecrets } from '../secrets-file.ts';

interface Options {
  readonly policy: string;
  readonly port: number;
  readonly state: string;
  readonly secrets?: string[];
}

async function serve(options: Options, command: Command): Promise<void> {
  const { out } = new Invocation(command);
  const { bytes, policy } = loadPolicy(options.policy);
  const secrets = loadSecrets(options.secrets);
  for (const missing of missingSecrets(policy, secrets)) out.warn(missing);
  for (const name of sharedWithProduction(dirname(options.policy), secrets))
    out.warn(`${name} shares a value with production, where what this run mints or leaks would count.`);
  const onLog = (line: string): void => void process.stdout.write(`${line}\n`);
  const workers = await startWorkers({
    policy: bytes,
    secrets,
    port: options.port,
    stateDir: resolve(options.state),
    onLog,
  });
  stopOnSignal(() => workers.stop());
  out.result({ url: workers.url }, [`Listening on ${workers.url}`]);
}

export function addServe(program: Command): void {
  const command = program
    .command('serve')
    .description('run the real workers on 127.0.0.1, with secrets from the environment')
    .addOption(policyOption())
    .option('--port <number>', '0 takes any free one', one(numberIn(0, 65_535)), 8787)
    .option('--state <folder>', 'where revocations, pins and counts are kept', '.state')
    .addOption(secretsOption())
    .action(serve);
  examples(command, 'serve --policy policy.json --port 8787 --state .state');
}
