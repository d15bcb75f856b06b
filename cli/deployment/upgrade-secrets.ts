import { existsSync } from 'node:fs';
import { join } from 'node:path';
import type { Policy } from '../../shared/policy/policy.ts';
import { MAX_ROOT_KEYS } from '../../shared/policy/secrets.ts';
import { writePrivate } from '../files.ts';
import { secretLines } from '../project.ts';
import { readSecretsFile, readSecretsText } from '../secrets-file.ts';
import {
  newSecret,
  partsOf,
  readProductionSecrets,
  withFreshSecrets,
  writeProductionSecrets,
} from './production-secrets.ts';
import { LOCAL_SECRETS, WORKERS } from './workers.ts';

const { gateway } = WORKERS;
const GATEWAY_ENTRY = new RegExp(
  String.raw`^[ \t]*(export[ \t]+)?(${gateway.secrets.join('|')})[ \t]*=[ \t]*('[^']*'|"[^"]*")?.*(\r\n?|\n)?`,
  'gm',
);

/** Whether production's file has every value of the local one. */
export function holdsLocalSecrets(dir: string): boolean {
  const local = readSecretsFile(join(dir, LOCAL_SECRETS));
  const production = readProductionSecrets(join(dir, gateway.secretsFile));
  return gateway.secrets.every((name) =>
    partsOf(name, local[name]).every((part) => partsOf(name, production[name]).includes(part)),
  );
}

/**
 * For a gateway that was deployed with the local file. Its values move to production's file, so that services and
 * paid credentials go on working, and local runs get new ones. It gives the files that it wrote.
 */
export function keepDeployedSecrets(dir: string, policy: Policy): string[] {
  const path = join(dir, LOCAL_SECRETS);
  const local = readSecretsFile(path);
  const oldKeys = partsOf('MACAROON_ROOT_KEYS', local.MACAROON_ROOT_KEYS);
  // The first key mints, so the old ones only verify, until their owner removes them.
  const keys = oldKeys.length < MAX_ROOT_KEYS ? [newSecret(), ...oldKeys] : oldKeys;
  const written = writeProductionSecrets(dir, policy, { ...local, MACAROON_ROOT_KEYS: keys.join(',') });

  // A local value is replaced only once production's file holds it, so none is lost.
  if (!holdsLocalSecrets(dir)) return written;
  writePrivate(
    path,
    secretLines(withFreshSecrets({}, policy)) + readSecretsText(path).replace(GATEWAY_ENTRY, ''),
  );
  return [...written, LOCAL_SECRETS];
}

/** The lightning worker's secrets in the local file. To upload that file put them on the gateway. */
export function strayLndSecrets(dir: string): string[] {
  const path = join(dir, LOCAL_SECRETS);
  const local = existsSync(path) ? readSecretsFile(path) : {};
  return WORKERS.lightning.secrets.filter((name) => Object.hasOwn(local, name));
}
