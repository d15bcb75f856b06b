import * as fs from 'node:fs';
import { join } from 'node:path';
import { nsecEncode } from 'nostr-tools/nip19';
import { describe, expect, test } from 'vitest';
import { readJsonFile } from '../../cli/files.ts';
import { requireLocks, withLock } from '../../cli/home/lock.ts';
import { listen } from '../../cli/sandbox/loopback.ts';
import { atEnd, tempDir } from '../support/cleanup.ts';
import { CLI, PASSPHRASE } from '../support/cli.ts';
import { policyFor, startRelay } from '../support/gateway.ts';
import { codeAt, failure, machineOf, readJson } from '../support/homes.ts';
import { ROOT, run } from '../support/processes.ts';
import { Actor, someKey } from '../support/story.ts';

const acme = new Actor('acme');
const bot = someKey(1);
const grant = acme.delegate(bot);

/** A line as a person types it, with the package's command on the PATH. */
function shell(line: string, env = {}) {
  const bin = tempDir();
  fs.writeFileSync(join(bin, 'nostr-agent'), `#!/bin/sh\nexec "${process.execPath}" "${CLI}" "$@"\n`, {
    mode: 0o700,
  });
  return run('bash', ['-o', 'pipefail', '-c', line], {
    cwd: bin,
    env: { PATH: `${bin}:${process.env.PATH}`, HOME: bin, NOSTR_AGENT_PASSPHRASE: PASSPHRASE, ...env },
  });
}

describe('in a pipe', () => {
  test.each([
    [403, 1],
    [200, 0],
  ])('a %i from call exits with %i, though the reader leaves early', async (status, code) => {
    const server = atEnd(
      await listen((_, response) => response.writeHead(status).end('line\n'.repeat(500_000))),
    );
    const result = await shell(`nostr-agent call ${server.url} | head -1`, {
      NOSTR_AGENT_HOME: machineOf(acme).home,
    });
    expect(result).toMatchObject({ code, stdout: 'line\n', stderr: expect.not.stringContaining('Error') });
  });

  test('an ending is delivered with nobody reading, and a failure still shows', async () => {
    const relay = await startRelay([acme.identity, grant]);
    const env = { NOSTR_AGENT_HOME: machineOf(acme, [grant]).home };
    const line = `nostr-agent revoke ${bot.pubkey}`;
    expect((await shell(`${line} 2>&1 | true`, env)).code).toBe(1);
    expect((await shell(`${line} --relay ${relay.url} 2>&1 | true`, env)).code).toBe(0);
    expect(codeAt(relay, acme, bot)).toBe('no_delegation');
  });

  test.runIf(fs.existsSync('/dev/full'))('a result that cannot be written is a failure', async () => {
    const result = await shell('nostr-agent identity show > /dev/full', {
      NOSTR_AGENT_HOME: machineOf(acme).home,
    });
    expect(result).toMatchObject(failure(1, 'could not be written'));
  });

  test('a key that comes slowly is waited for, also where the pipe does not block', async () => {
    const nsec = nsecEncode(acme.secretKey);
    // To touch process.stdin sets the pipe not to block. The second half is sent once the first has been read.
    const preload = `data:text/javascript,import fs from 'node:fs'; import m from 'node:module'; process.stdin;
      const { readSync } = fs;
      fs.readSync = (...all) => { try { return readSync(...all); } catch (error) { fs.writeFileSync('starved', ''); throw error; } };
      m.syncBuiltinESMExports();`;
    const writer = `printf ${nsec.slice(0, 20)}; until [ -e starved ]; do sleep 0.05; done; echo ${nsec.slice(20)}`;
    const reader = `"${process.execPath}" --import "$PRELOAD" "${CLI}" identity create acme --capability weather --import --json`;
    expect(JSON.parse((await shell(`(${writer}) | ${reader}`, { PRELOAD: preload })).stdout).pubkey).toBe(
      acme.pubkey,
    );
  });
});

test('a passphrase file may be a pipe, and stray space in it is pointed out', async () => {
  const env = { NOSTR_AGENT_HOME: machineOf(acme).home, NOSTR_AGENT_PASSPHRASE: '' };
  const rotate = (text: string) =>
    shell(`NOSTR_AGENT_PASSPHRASE_FILE=<(printf '${text}') nostr-agent rotate`, env);
  expect(await rotate(`${PASSPHRASE} \\n\\n`)).toMatchObject(failure(1, 'spaces or blank lines at an end'));
  expect((await rotate(`${PASSPHRASE}\\r\\n`)).stdout).toContain('acme now has the key');
});

test('a command in a message can be pasted, whatever the home folder is called', async () => {
  const relay = await startRelay([acme.identity, grant]);
  const FOLDER = join(tempDir(), "Ann's keys $HOME");
  fs.cpSync(machineOf(acme, [grant], { relays: [relay.url] }).home, FOLDER, { recursive: true });
  fs.cpSync(machineOf(new Actor('second')).home, FOLDER, { recursive: true });
  await relay.stop();
  const { stderr } = await shell(`nostr-agent revoke ${bot.pubkey} --as acme --home "$FOLDER"`, { FOLDER });
  await relay.start();
  const [, printed] = /"(nostr-agent [^"]*)"/.exec(stderr)!;
  expect([(await shell(printed)).code, codeAt(relay, acme, bot)]).toEqual([0, 'no_delegation']);
});

test("a command in doctor's advice can be pasted where the package is not on the PATH", async () => {
  const project = tempDir();
  const command = join(project, 'node_modules/.bin/nostr-agent');
  fs.mkdirSync(join(project, 'node_modules/.bin'), { recursive: true });
  fs.symlinkSync(CLI, command);
  fs.mkdirSync(join(project, 'my gateway'));
  fs.writeFileSync(join(project, 'my gateway/policy.json'), JSON.stringify(policyFor([acme])));
  const secrets = 'my gateway/.secrets/gateway.json';
  const { stderr } = await run(
    process.execPath,
    [command, 'doctor', '--deploy', '--policy', 'my gateway/policy.json', '--secrets', secrets],
    { cwd: project },
  );
  const [, printed] = /"npx (nostr-agent [^"]*)"/.exec(stderr)!;
  const { code } = await shell(`cd "$PROJECT" && ${printed}`, { PROJECT: project });
  expect([code, fs.existsSync(join(project, secrets))]).toEqual([0, true]);
});

test.each([
  ['delegate bot', 'For example:\n  nostr-agent delegate bot --as acme --capability'],
  ['delegate ann@example.com --capability weather', 'use 64 hex digits or an npub, or the name'],
  ['revoke npub1cut', 'this npub is mistyped or cut short'],
])('"%s" shows the right form', async (line, form) => {
  expect(await machineOf(acme)(line)).toMatchObject(failure(2, form));
});

describe('--out', () => {
  test('is whole, and each delegation logged, when two commands write it at once', async () => {
    const out = join(tempDir(), 'chain.json');
    const machines = [acme, new Actor('second')].map((actor) => machineOf(actor));
    const node = ['--import', join(ROOT, 'test/support/meet-at-write.ts')];
    const made = await Promise.all(
      machines.map((cli) =>
        cli.json(`delegate ${bot.pubkey} --capability weather --out ${out}`, { node, MEET_AT: out }),
      ),
    );
    expect(made.map(({ event }) => event)).toContainEqual(readJson(out).events.at(-1));
    expect(
      machines.map(
        (cli, at) => readJson(cli.path(`identities/${at ? 'second' : 'acme'}/log.json`)).signed[1],
      ),
    ).toEqual(made.map(({ event }) => event));
  });

  test('never replaces a key or a log', async () => {
    const cli = machineOf(acme);
    for (const path of ['successors/acme.json', 'identities/acme/log.json']) {
      const before = readJsonFile(cli.path(path));
      expect(await cli(`delegate ${bot.pubkey} --capability weather --out ${path}`)).toMatchObject(
        failure(2, 'must not be overwritten'),
      );
      expect(readJsonFile(cli.path(path))).toEqual(before);
    }
  });
});

describe('a lock', () => {
  const age = (path: string, seconds: number) =>
    fs.utimesSync(path, new Date(), new Date(Date.now() - seconds * 1000));

  test.each([
    ['whose process id means nothing here', `lock-${2 ** 30}-a@elsewhere`],
    ['with our own process id', `lock-${process.pid}-a@elsewhere`],
    ['of version 0.1.0', `lock-${2 ** 30}-a`],
  ])('from another container, %s, holds until it shows no life', async (_, name) => {
    const dir = tempDir();
    fs.writeFileSync(join(dir, name), '');
    const turn = withLock(dir, async () => fs.readdirSync(dir));
    // The first attempt is over by now, since it does not wait.
    expect(fs.readdirSync(dir)).toEqual([name]);
    age(join(dir, name), 30);
    expect(await turn).toEqual([expect.not.stringMatching(`^${name}$`)]);
  });

  test('shows life while its holder is busy, and stops the writes of a holder that lost it', async () => {
    const dir = tempDir();
    await withLock(dir, async () => {
      const own = join(dir, fs.readdirSync(dir)[0]);
      age(own, 1000);
      const aged = fs.statSync(own).mtimeMs;
      for (let tries = 0; tries < 600 && fs.statSync(own).mtimeMs === aged; tries++)
        Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 50);
      expect(fs.statSync(own).mtimeMs).toBeGreaterThan(aged);
      fs.rmSync(own);
      expect(requireLocks).toThrow('took over');
    });
  });
});
