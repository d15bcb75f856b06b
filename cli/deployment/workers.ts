import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { LIGHTNING_SECRETS } from '../../shared/lightning/settings.ts';
import type { Policy } from '../../shared/policy/policy.ts';
import { GATEWAY_SECRETS } from '../../shared/policy/secrets.ts';

export type WorkerName = 'gateway' | 'lightning';

export interface Worker {
  readonly name: WorkerName;
  /** Where its Wrangler configuration is: in a project from `init`, or in this repository. */
  readonly folders: readonly string[];
  /** The only secrets that it may hold. */
  readonly secrets: readonly string[];
  /** What its `secrets.required` lists. */
  readonly required: readonly string[];
  /** JSON, since Wrangler lets a variable of the shell replace a line of a NAME=value file. */
  readonly secretsFile: string;
}

export const SECRETS_FOLDER = '.secrets';
export const LOCAL_SECRETS = '.dev.vars';

export const WORKERS: Readonly<Record<WorkerName, Worker>> = {
  gateway: {
    name: 'gateway',
    folders: ['.'],
    secrets: GATEWAY_SECRETS,
    required: GATEWAY_SECRETS,
    secretsFile: `${SECRETS_FOLDER}/gateway.json`,
  },
  lightning: {
    name: 'lightning',
    folders: ['lightning', 'workers/lightning'],
    secrets: LIGHTNING_SECRETS,
    required: ['LND_URL', 'LND_MACAROON'],
    secretsFile: `${SECRETS_FOLDER}/lightning.json`,
  },
};

export const ownerOf = (secret: string): Worker | undefined =>
  Object.values(WORKERS).find(({ secrets }) => secrets.includes(secret));

/** The secrets without which this worker cannot serve this policy. */
export function neededSecrets({ name, required }: Worker, policy: Policy): readonly string[] {
  if (name === 'lightning') return required;
  return [
    ...([...policy.services.values()].some(({ upstream }) => !upstream) ? ['SERVICE_TOKENS'] : []),
    ...(policy.sells ? ['MACAROON_ROOT_KEYS'] : []),
  ];
}

/** The worker's configuration file, from the project's folder. The names are in Wrangler's order. */
export const configPath = (dir: string, { folders }: Worker): string | undefined =>
  folders
    .flatMap((folder) => ['json', 'jsonc', 'toml'].map((type) => join(folder, `wrangler.${type}`)))
    .find((path) => existsSync(join(dir, path)));
