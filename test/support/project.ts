import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import { parseEnv } from 'node:util';
import { tempDir } from './cleanup.ts';
import { CLI } from './cli.ts';
import { ROOT, run } from './processes.ts';

/** A gateway project in a folder of its own. */
export function projectWith(files: Record<string, string> = {}) {
  const dir = join(tempDir(), 'shop');
  const path = (name: string) => join(dir, name);
  const read = (name: string) => fs.readFileSync(path(name), 'utf8');
  const write = (name: string, text: string | Buffer) => {
    fs.mkdirSync(dirname(path(name)), { recursive: true });
    fs.writeFileSync(path(name), text, { mode: 0o600 });
  };
  fs.mkdirSync(dir);
  for (const [name, text] of Object.entries(files)) write(name, text);

  /** Stands in for `npm install`, with links to this repository's packages. */
  function link() {
    fs.mkdirSync(path('node_modules/.bin'), { recursive: true });
    for (const name of fs.readdirSync(join(ROOT, 'node_modules')))
      if (!name.startsWith('.'))
        fs.symlinkSync(join(ROOT, 'node_modules', name), path(`node_modules/${name}`));
    fs.symlinkSync(path('vendor/nostr-agent'), path('node_modules/nostr-agent'));
    fs.symlinkSync(path('vendor/nostr-agent/dist/cli/main.js'), path('node_modules/.bin/nostr-agent'));
    fs.symlinkSync(join(ROOT, 'node_modules/wrangler/bin/wrangler.js'), path('node_modules/.bin/wrangler'));
  }

  return {
    dir,
    path,
    read,
    write,
    json: (name: string) => JSON.parse(read(name)),
    local: () => parseEnv(read('.dev.vars')) as Record<string, string>,
    edit: (name: string, from: string | RegExp, to: string) => write(name, read(name).replace(from, to)),
    cli: (line: string, env = {}) =>
      run(process.execPath, [CLI, ...line.split(' ')], {
        cwd: dir,
        env: { NOSTR_AGENT_HOME: path('keys'), ...env },
      }),

    /** Runs a deploy script with the real Wrangler, as a dry run. It gives the secrets that would have been sent. */
    async dryRun(script: string, env = {}) {
      if (!fs.existsSync(path('node_modules'))) link();
      const outfile = join(tempDir(), 'upload');
      const { code, stdout, stderr } = await run(
        'npm',
        ['run', '-s', script, '--', '--dry-run', '--outfile', outfile],
        {
          cwd: dir,
          env: { WRANGLER_SEND_METRICS: 'false', WRANGLER_HIDE_BANNER: 'true', ...env },
        },
      );
      const upload = fs.existsSync(outfile) ? fs.readFileSync(outfile, 'utf8') : '';
      const { bindings = [] } = JSON.parse(/name="metadata"\s+(.*)/.exec(upload)?.[1] ?? '{}');
      const sent = bindings
        .filter(({ type }) => type === 'secret_text')
        .map(({ name, text }) => [name, text]);
      const inherited = bindings.filter(({ type }) => type === 'inherit').map(({ name }) => name);
      return { code, said: stdout + stderr, upload, sent: Object.fromEntries(sent), inherited };
    },
  };
}

/** What `init` of the first release wrote, less its copy of the package. */
export const releasedProject = () =>
  projectWith(JSON.parse(fs.readFileSync(join(import.meta.dirname, 'released-project.json'), 'utf8')).files);

export const hexSecretsIn = (text: string): string[] => text.match(/[0-9a-f]{64}/g) ?? [];
