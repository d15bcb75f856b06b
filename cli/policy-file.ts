import { parseEnv } from 'node:util';
import { Option } from 'commander';
import { type Policy, readPolicyFile } from '../shared/policy/policy.ts';
import { readSecrets } from '../shared/policy/secrets.ts';
import { decodeFile } from '../shared/values/json.ts';
import { given } from './failure.ts';
import { readBytes } from './files.ts';

export type Environment = Readonly<Record<string, string | undefined>>;

const MAX_POLICY_BYTES = 4 * 1024 * 1024;

export const policyOption = (): Option => new Option('--policy <file>', 'the policy').default('policy.json');
export const secretsOption = (): Option =>
  new Option('--secrets <file>', 'read secrets from this NAME=value file, under those of the environment');

export function loadPolicy(path: string): { bytes: Uint8Array; policy: Policy } {
  const bytes = readBytes(path, MAX_POLICY_BYTES);
  return { bytes, policy: given(path, readPolicyFile(bytes)) };
}

export const loadSecrets = (path: string | undefined): Environment => ({
  ...(path && parseEnv(given(path, decodeFile(readBytes(path, 65_536))))),
  ...process.env,
});

/** What the policy needs and the secrets lack. It throws on a secret that is malformed. */
export function missingSecrets(policy: Policy, env: Environment): string[] {
  const { services, rootKeys } = given('Secrets', readSecrets(env));
  const tokenless = [...policy.services.values()].filter(
    ({ name, upstream }) => !upstream && !services.includes(name),
  );
  return [
    ...tokenless.map(
      ({ name }) => `SERVICE_TOKENS has no token for the service ${name}, so it cannot call the gateway.`,
    ),
    ...(policy.sells && rootKeys.length === 0
      ? ['MACAROON_ROOT_KEYS is not set, so priced routes answer 503.']
      : []),
    ...(policy.sells && !(env.LND_URL && env.LND_MACAROON)
      ? ['LND_URL and LND_MACAROON are not both set, so no invoice can be made.']
      : []),
  ];
}
