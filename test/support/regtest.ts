import { mkdirSync, readFileSync } from 'node:fs';
import { request } from 'node:https';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { freePort } from '../../cli/sandbox/loopback.ts';
import { tempDir } from './cleanup.ts';
import { launch, ROOT, until } from './processes.ts';

export const peer = (name: string) => join(ROOT, 'test/peers/bin', name);

/** HTTPS that trusts one certificate, since Node reads NODE_EXTRA_CA_CERTS only as it starts. */
export const fetchTrusting =
  (cert: string | undefined) =>
  (url: string, { method, headers, body, signal }: RequestInit = {}) =>
    new Promise<Response>((resolve, reject) => {
      request(
        url,
        {
          ca: cert && readFileSync(cert),
          method,
          headers: headers as Record<string, string>,
          signal: signal ?? undefined,
          agent: false,
        },
        (answer) => {
          text(answer).then((said) => resolve(new Response(said, { status: answer.statusCode })), reject);
        },
      )
        .on('error', reject)
        .end(body ?? undefined);
    });

/** Blocks until segwit is active, with room to spare. */
const BLOCKS = 450;

/** btcd and two lnd nodes on loopback, with a channel from the payer to the seller. */
export async function startRegtest() {
  const dir = tempDir();
  const certOf = (name: string) => join(dir, name, 'tls.cert');
  const send = (name: string, url: string, init: RequestInit) => fetchTrusting(certOf(name))(url, init);
  const address = async () => `127.0.0.1:${await freePort()}`;
  const env = { HOME: dir };

  mkdirSync(join(dir, 'btcd'));
  const rpc = await address();
  const btcd = (...more: string[]) =>
    launch(
      peer('btcd'),
      [
        '--regtest',
        '--txindex',
        '--nolisten',
        '--nodnsseed',
        `--rpclisten=${rpc}`,
        '--rpcuser=u',
        '--rpcpass=p',
        `--rpccert=${certOf('btcd')}`,
        `--rpckey=${join(dir, 'btcd', 'tls.key')}`,
        ...more,
      ],
      { env },
    );
  async function chain(method: string, ...params: unknown[]) {
    const body = JSON.stringify({ jsonrpc: '1.0', id: 1, method, params });
    const { result, error } = await (
      await send('btcd', `https://${rpc}`, {
        method: 'POST',
        headers: { Authorization: `Basic ${btoa('u:p')}` },
        body,
      })
    ).json();
    if (error) throw new Error(error.message);
    return result;
  }

  async function lnd(name: string) {
    const [rest, listen, grpc] = [await address(), await address(), await address()];
    const args = [
      `--lnddir=${join(dir, name)}`,
      '--noseedbackup',
      '--nobootstrap',
      '--bitcoin.regtest',
      '--bitcoin.node=btcd',
      `--btcd.rpchost=${rpc}`,
      '--btcd.rpcuser=u',
      '--btcd.rpcpass=p',
      `--btcd.rpccert=${certOf('btcd')}`,
      '--tlsdisableautofill',
      `--restlisten=${rest}`,
      `--rpclisten=${grpc}`,
      `--listen=${listen}`,
    ];
    async function call(path: string, body?: object) {
      const macaroon = readFileSync(join(dir, name, 'data/chain/bitcoin/regtest/admin.macaroon'), 'hex');
      const response = await send(name, `https://${rest}${path}`, {
        method: body ? 'POST' : 'GET',
        headers: { 'Grpc-Metadata-macaroon': macaroon },
        body: JSON.stringify(body),
      });
      if (!response.ok) throw new Error(`${path}: ${await response.text()}`);
      return response.json();
    }
    let running;
    const node = {
      url: `https://${rest}`,
      cert: certOf(name),
      listen,
      call,
      async start() {
        running = launch(peer('lnd'), args, { env });
        await until(`${name} to start`, () => call('/v1/getinfo')).catch((error: unknown) =>
          Promise.reject(new Error(running.output.stdout.slice(-2000), { cause: error })),
        );
      },
      stop: () => running.stop('SIGINT'),
      /** The same permissions as docs/lightning.md gives. */
      bake: async (...uris: string[]) =>
        (await call('/v1/macaroon', { permissions: uris.map((action) => ({ entity: 'uri', action })) }))
          .macaroon,
    };
    await node.start();
    return node;
  }

  // btcd takes its mining address as it starts, and lnd gives one only once btcd runs.
  const first = btcd();
  await until('btcd', async () => (await chain('getblockcount')) >= 0);
  const [payer, seller] = await Promise.all([lnd('payer'), lnd('seller')]);
  const { address: wallet } = await until('an address', () => payer.call('/v1/newaddress'));
  await Promise.all([payer.stop(), seller.stop()]);
  await first.stop('SIGINT');
  btcd(`--miningaddr=${wallet}`);
  await until('btcd', async () => (await chain('getblockcount')) >= 0);
  await chain('generate', BLOCKS);
  await Promise.all([payer.start(), seller.start()]);

  const synced = () =>
    Promise.all(
      [payer, seller].map((node) =>
        until('a synced node', async () => (await node.call('/v1/getinfo')).synced_to_chain),
      ),
    );
  await synced();
  const { identity_pubkey: pubkey } = await seller.call('/v1/getinfo');
  await until('a peer', () => payer.call('/v1/peers', { addr: { pubkey, host: seller.listen } }));
  await until('a funded channel', () =>
    payer.call('/v1/channels', { node_pubkey_string: pubkey, local_funding_amount: '1000000' }),
  );
  await until('the funding transaction', async () => (await chain('getrawmempool')).length > 0);
  await chain('generate', 6);
  await synced();
  await until('a route', () => payer.call(`/v1/graph/routes/${pubkey}/1000`));

  /** A third node, whose only channel is unannounced. The payer can reach it only through the seller. */
  async function startHidden() {
    const hidden = await lnd('hidden');
    await until('a synced node', async () => (await hidden.call('/v1/getinfo')).synced_to_chain);
    const { identity_pubkey: key } = await hidden.call('/v1/getinfo');
    const { address: addr } = await seller.call('/v1/newaddress');
    const mine = async () => {
      await until('a transaction', async () => (await chain('getrawmempool')).length > 0);
      await chain('generate', 6);
      await synced();
    };
    await until('funds for the seller', () => payer.call('/v1/transactions', { addr, amount: '2000000' }));
    await mine();
    await until('a peer', () => seller.call('/v1/peers', { addr: { pubkey: key, host: hidden.listen } }));
    const channel = { node_pubkey_string: key, local_funding_amount: '1000000', private: true };
    await until('an unannounced channel', () => seller.call('/v1/channels', channel));
    await mine();
    return { ...hidden, macaroon: await hidden.bake('/lnrpc.Lightning/AddInvoice') };
  }

  return {
    startHidden,
    seller: {
      ...seller,
      macaroon: await seller.bake(
        '/lnrpc.Lightning/AddInvoice',
        '/lnrpc.Lightning/LookupInvoice',
        '/lnrpc.Lightning/GetInfo',
      ),
    },
    payer: {
      ...payer,
      macaroon: await payer.bake('/routerrpc.Router/SendPaymentV2', '/routerrpc.Router/TrackPaymentV2'),
    },
  };
}

/** Two nodes that somebody else runs, with a channel between them. */
export function nodesFrom(env: NodeJS.ProcessEnv) {
  if (!env.REGTEST_SELLER_URL) return undefined;
  const node = (name: string) => ({
    cert: env[`REGTEST_${name}_CERT`],
    url: env[`REGTEST_${name}_URL`]!,
    macaroon: env[`REGTEST_${name}_MACAROON`]!,
  });
  return { seller: node('SELLER'), payer: node('PAYER') };
}
