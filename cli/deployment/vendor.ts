import * as fs from 'node:fs';
import { join } from 'node:path';
import { Failure } from '../failure.ts';
import { PACKAGE_ROOT } from '../local/package.ts';
import { readManifest } from './manifest.ts';

export const VENDOR = 'vendor/nostr-agent';

const TOOLS = ['esbuild', 'miniflare', 'node', 'wrangler'];

/** The versions of the tools that this package was tested with. A vendored copy names none. */
export const toolVersions = (): Record<string, string> =>
  Object.fromEntries(
    Object.entries(readManifest(PACKAGE_ROOT).devDependencies ?? {}).filter(([name]) => TOOLS.includes(name)),
  );

export function requireBuilt(): void {
  if (!fs.existsSync(join(PACKAGE_ROOT, 'dist')))
    throw new Failure('The package is not built. Run "npm run build" first.');
}

/** The project gets its own copy of this package, so it builds whether that came from a registry, a tarball or git. */
export function vendorInto(project: string): boolean {
  const dir = join(project, VENDOR);
  if (fs.existsSync(dir) && fs.realpathSync(dir) === fs.realpathSync(PACKAGE_ROOT)) return false;
  const { devDependencies: _, scripts: __, ...manifest } = readManifest(PACKAGE_ROOT);
  // The old copy stays until the new one is whole.
  const draft = `${dir}.new`;
  fs.rmSync(draft, { recursive: true, force: true });
  for (const path of manifest.files ?? []) {
    if (!path.startsWith('!')) fs.cpSync(join(PACKAGE_ROOT, path), join(draft, path), { recursive: true });
  }
  fs.writeFileSync(join(draft, 'package.json'), `${JSON.stringify(manifest, null, 2)}\n`);
  fs.rmSync(dir, { recursive: true, force: true });
  fs.renameSync(draft, dir);
  return true;
}
