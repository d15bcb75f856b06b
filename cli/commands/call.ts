import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { type Command, Option } from 'commander';
import { METHOD } from '../../shared/api/calls.ts';
import { agentFetch } from '../../shared/client/agent-fetch.ts';
import type { CredentialStore } from '../../shared/client/purchases.ts';
import { readBounded } from '../../shared/http/body.ts';
import { type Network, NETWORKS } from '../../shared/l402/invoice.ts';
import { NwcWallet } from '../../shared/lightning/nwc.ts';
import { lndFrom } from '../../shared/lightning/settings.ts';
import type { Wallet } from '../../shared/lightning/wallet.ts';
import { sha256Hex, utf8 } from '../../shared/values/encoding.ts';
import { fail, messageOf, ok, type Result } from '../../shared/values/result.ts';
import { printable } from '../../shared/values/text.ts';
import { readEventFile } from '../event-files.ts';
import { BadInput, errorCode, Failure } from '../failure.ts';
import { readBytes, writePrivate } from '../files.ts';
import { withLock } from '../home/lock.ts';
import { Invocation } from '../invocation.ts';
import { examples, numberIn, one, parseHttpUrl, repeated } from '../options.ts';

interface Options {
  readonly method?: string;
  readonly header?: string[];
  readonly data?: string;
  readonly maxSats?: number;
  readonly network: Network;
  readonly chain?: string;
}

const MAX_JSON_BODY_BYTES = 16 * 1024 * 1024;

const parseMethod = (typed: string): Result<string> =>
  METHOD.test(typed) ? ok(typed.toUpperCase()) : fail('use a method such as POST');

/** Checked here, because the option parser's error would repeat the header, which may be secret. */
function parseHeader(typed: string): [string, string] {
  const [, name, value] = /^([\w-]+): *([ -~]*)$/.exec(typed) ?? [];
  if (!name || value === undefined) throw new BadInput('--header: use "Name: value", in ASCII.');
  return [name, value];
}

function walletFrom(env: NodeJS.ProcessEnv): Wallet {
  if (env.NWC_URL) return new NwcWallet(env.NWC_URL);
  if (env.LND_URL && env.LND_PAY_MACAROON) return lndFrom(env, 'LND_PAY_MACAROON');
  throw new BadInput('--max-sats needs a wallet. Set NWC_URL, or LND_URL and LND_PAY_MACAROON.');
}

function storeIn(dir: string): CredentialStore {
  const pathOf = (origin: string): string => join(dir, `${sha256Hex(utf8(origin))}.json`);
  return {
    get: (origin) =>
      existsSync(pathOf(origin)) ? new TextDecoder().decode(readBytes(pathOf(origin))) : undefined,
    set: (origin, text) => writePrivate(pathOf(origin), text),
  };
}

async function* safeForTerminal(chunks: AsyncIterable<Uint8Array>): AsyncGenerator<string> {
  const decoder = new TextDecoder();
  for await (const chunk of chunks)
    yield decoder
      .decode(chunk, { stream: true })
      .replaceAll('\r\n', '\n')
      .replace(/[^\n\t]+/g, printable);
  yield '\n';
}

async function print({ out }: Invocation, response: Response, spentSats: number): Promise<void> {
  const { status, body } = response;
  if (out.json) {
    const bytes = await readBounded(body, MAX_JSON_BODY_BYTES);
    if (!bytes)
      throw new Failure(`The answer is longer than ${MAX_JSON_BODY_BYTES} bytes. Call without --json.`);
    return out.result({ status, spentSats, body: new TextDecoder().decode(bytes) }, []);
  }
  out.progress(`HTTP ${status}${spentSats > 0 ? `, after paying ${spentSats} sats` : ''}`);
  if (!body) return;
  try {
    await pipeline(process.stdout.isTTY ? safeForTerminal(body) : body, process.stdout, { end: false });
  } catch (error) {
    if (errorCode(error) !== 'EPIPE') throw new Failure(`The answer was cut short (${messageOf(error)}).`);
  }
}

async function call(url: string, options: Options, command: Command): Promise<void> {
  const run = new Invocation(command);
  const { data, maxSats, network, method = data === undefined ? 'GET' : 'POST' } = options;
  const headers = options.header?.map(parseHeader);
  const body = data?.startsWith('@') ? new Uint8Array(readBytes(data.slice(1))) : data;
  const chain = options.chain ? readEventFile(options.chain).map(({ event }) => event) : undefined;
  const paying = maxSats
    ? { wallet: walletFrom(process.env), budget: { perCallSats: maxSats, totalSats: maxSats } }
    : {};
  const { actor } = run;
  const dir = join(run.home.dirOf(actor.name), 'credentials');
  const send = agentFetch({
    secretKey: (await actor.unlock()).secretKey,
    chain,
    network,
    store: storeIn(dir),
    ...paying,
  });

  run.out.progress(`Calling ${new URL(url).origin}...`);
  const request = (): Promise<Response> =>
    send(url, { method, headers, body }).catch((error: unknown) => {
      const cause =
        error instanceof TypeError && error.cause ? (errorCode(error.cause) ?? 'no connection') : undefined;
      throw typeof cause === 'string'
        ? new Failure(`${new URL(url).origin} could not be reached (${cause}). Check the URL.`)
        : error;
    });
  // Two commands at once must not both buy.
  const response = await (maxSats ? withLock(dir, request) : request());
  await print(run, response, send.spentSats);
  if (response.status === 402 && !maxSats)
    run.out.progress('This route has a price. Add --max-sats N to pay it.');
  process.exitCode = response.ok ? 0 : 1;
}

export function addCall(program: Command): void {
  const command = program
    .command('call')
    .argument('<url>', 'what to call', one(parseHttpUrl))
    .description('send a signed request, and pay for it within a limit')
    .option('-X, --method <method>', 'by default GET, or POST with --data', one(parseMethod))
    .option('-H, --header <"name: value">', 'repeat it for more', repeated(ok))
    .option('-d, --data <text>', 'the body, or @FILE')
    .option(
      '--max-sats <sats>',
      'the most to pay, with fees, from NWC_URL or from LND_URL and LND_PAY_MACAROON',
      one(numberIn(0, 1e10)),
    )
    .addOption(
      new Option('--network <name>', 'where invoices must be from')
        .choices(Object.keys(NETWORKS))
        .default('mainnet'),
    )
    .option('--chain <file>', 'events to send along, as "delegate --out" writes them')
    .action(call);
  examples(
    command,
    'call https://weather.example.com/forecast/oslo',
    'call https://weather.example.com/radar/oslo --max-sats 20',
  );
}
