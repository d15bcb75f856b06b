import { join } from 'node:path';
import * as z from 'zod';
import { check } from '../../shared/values/schema.ts';
import { given } from '../failure.ts';
import { readJsonFile } from '../files.ts';

const names = z.record(z.string(), z.string()).optional();
const manifestSchema = z.looseObject({
  files: z.array(z.string()).optional(),
  scripts: names,
  dependencies: names,
  devDependencies: names,
});

export type Manifest = z.infer<typeof manifestSchema>;

/** A folder's package.json, with its fields in their order. */
export function readManifest(dir: string): Manifest {
  const path = join(dir, 'package.json');
  const json = readJsonFile(path);
  return Object.assign({}, json, given(path, check(manifestSchema, json)));
}

export const uploadsLocalSecrets = (script: string): boolean =>
  script
    .split(/&&|;/)
    .some((command) => /secret[ :]bulk|--secrets-file/.test(command) && command.includes('.dev.vars'));
