// Writes what is made from the source: the console's files, the policy's JSON Schema, and dist/.
import { execFileSync } from 'node:child_process';
import { chmodSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { buildSync } from 'esbuild';
import { policyJsonSchema } from '../shared/policy/schema.ts';
import { makePortable } from './portable.ts';

const CONSOLE = 'workers/gateway/console';

const bundled = (file: string): string | undefined =>
  buildSync({ entryPoints: [`${CONSOLE}/page/${file}`], bundle: true, write: false, target: 'es2022' })
    .outputFiles[0]?.text;

const files = {
  HTML: readFileSync(`${CONSOLE}/page/index.html`, 'utf8'),
  CSS: bundled('style.css'),
  SCRIPT: bundled('main.ts'),
};
const exported = Object.entries(files).map(
  ([name, text]) => `export const ${name}: string = ${JSON.stringify(text)};\n`,
);
writeFileSync(`${CONSOLE}/files.generated.ts`, exported.join(''));

writeFileSync('policy.schema.json', `${JSON.stringify(policyJsonSchema(), null, 2)}\n`);

rmSync('dist', { recursive: true, force: true });
for (const project of ['workers', '.']) {
  execFileSync(process.execPath, ['node_modules/typescript/bin/tsc', '-p', project, '--noEmit', 'false'], {
    stdio: 'inherit',
  });
}
// The sandbox needs dev dependencies, and its stand-in must not ship.
for (const path of ['dist/cli/sandbox', 'dist/scripts']) rmSync(path, { recursive: true });
chmodSync('dist/cli/main.js', 0o755);
await makePortable();
