import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { type LocalOptions, startWorkers } from '../../cli/local/workers.ts';
import type { Actor } from '../../cli/sandbox/actor.ts';
import { LightningStandIn } from '../../cli/sandbox/lightning-stand-in.ts';
import { freePort, listen, type Listener } from '../../cli/sandbox/loopback.ts';
import { LocalRelay, type RelayOptions } from '../../cli/sandbox/relay.ts';
import { decisionSchema } from '../../shared/decisions/decision.ts';
import {
  credentialHeader,
  type Decision,
  Lnd,
  type NostrEvent,
  type PolicyInput,
  publishEvents,
  signRequest,
  type Wallet,
} from '../../shared/index.ts';
import { utf8 } from '../../shared/values/encoding.ts';
import { atEnd, tempDir } from './cleanup.ts';
import { launch } from './processes.ts';

export const ORIGIN = 'https://weather.example.com';
export const TOKEN = 'token-of-weather';
export const ROOT_KEY = '5a'.repeat(32);
export const SECRETS = {
  SERVICE_TOKENS: JSON.stringify({ weather: TOKEN, maps: 'token-of-maps' }),
  MACAROON_ROOT_KEYS: ROOT_KEY,
};

type ServiceInput = PolicyInput['services'][string];
export const FORECAST = { path: '/forecast/:city', capability: 'weather', resource: 'city:{city}' };

/** One service, with no cache, so that each decision is the Mirror's own. */
export const policyFor = (
  operators: Actor[] | 'any',
  top: Partial<PolicyInput> = {},
  service: Partial<ServiceInput> = {},
): PolicyInput => ({
  cacheSeconds: 0,
  ...top,
  services: {
    weather: {
      origin: ORIGIN,
      operators: operators === 'any' ? 'any' : operators.map(({ pubkey }) => pubkey),
      routes: [FORECAST],
      ...service,
    },
    ...top.services,
  },
});

export interface Ask {
  method?: string;
  path?: string;
  body?: string;
  origin?: string;
  headers?: Record<string, string>;
  at?: number;
}

export function signed(
  actor: Pick<Actor, 'secretKey'>,
  { method = 'GET', path = '/forecast/oslo', body = '', origin = ORIGIN, headers, at }: Ask = {},
) {
  const request = { method, url: origin + path, body };
  return {
    ...request,
    headers: { ...signRequest(request, actor.secretKey, at), ...headers } as Record<string, string>,
  };
}

export class GatewayClient {
  readonly url: string;

  constructor(url: string) {
    this.url = url;
  }

  async send(path: string, init?: RequestInit) {
    const response = await fetch(this.url + path, init);
    return { status: response.status, headers: response.headers, json: await response.json() };
  }

  post(path: string, body: unknown, token: string | null = TOKEN) {
    const headers: Record<string, string> = token ? { Authorization: `Bearer ${token}` } : {};
    return this.send(path, {
      method: 'POST',
      headers,
      body: typeof body === 'string' ? body : JSON.stringify(body),
    });
  }

  /** Every decision that a test sees is checked against the published schema. */
  async decide(
    request: object,
    {
      route = '/v1/verify',
      token = TOKEN,
      ...more
    }: { route?: string; token?: string; evidence?: boolean } = {},
  ): Promise<Decision> {
    const { status, json } = await this.post(route, { request, ...more }, token);
    if (status !== 200) throw new Error(`${status}: ${json.detail}`);
    return decisionSchema.strict().parse(json);
  }

  verify(actor: Pick<Actor, 'secretKey'>, ask?: Ask) {
    return this.decide(signed(actor, ask));
  }

  async code(actor: Pick<Actor, 'secretKey'>, ask?: Ask) {
    return (await this.verify(actor, ask)).code;
  }

  async give(...events: NostrEvent[]): Promise<string[]> {
    const codes: string[] = [];
    for (let at = 0; at < events.length; at += 128) {
      const { json } = await this.post('/v1/events', { events: events.slice(at, at + 128) });
      codes.push(...json.events.map(({ code }) => code));
    }
    return codes;
  }
}

export async function startGateway(policy: PolicyInput, { secrets, ...options }: Partial<LocalOptions> = {}) {
  const logs: string[] = [];
  const onLog = (line: string) =>
    line.startsWith('{"type":"decision"') || line.startsWith('{"type":"outage"')
      ? logs.push(line)
      : console.error(line);
  const workers = await startWorkers({
    policy: utf8(JSON.stringify(policy)),
    secrets: { ...SECRETS, ...secrets },
    port: 0,
    onLog,
    ...options,
  });
  let stopping: Promise<void> | undefined;
  return atEnd(
    Object.assign(new GatewayClient(workers.url), {
      logs,
      miniflare: workers.miniflare,
      stop: () => (stopping ??= workers.stop()),
    }),
  );
}

/** A gateway whose own address is the service's origin, as a reverse proxy before `upstream`. */
export async function startProxy(
  operators: Actor[] | 'any',
  upstream: Listener,
  service: Partial<ServiceInput> = {},
  secrets = {},
  top = {},
) {
  const [port, behind] = [await freePort(), atEnd(await listen(upstream))];
  const policy = policyFor(operators, top, {
    origin: `http://127.0.0.1:${port}`,
    upstream: behind.url,
    ...service,
  });
  return startGateway(policy, { port, secrets });
}

/** `npm run serve` as a process, which can be killed. */
export async function serveProcess(policy: PolicyInput, state: string, env = {}) {
  const file = join(tempDir(), 'policy.json');
  writeFileSync(file, JSON.stringify(policy));
  const args = ['run', '-s', 'serve', '--', '--policy', file, '--port', '0', '--state', state];
  const process = launch('npm', args, { env: { ...SECRETS, ...env } });
  const [, url] = await process.waitFor(/Listening on (\S+)\n/);
  return Object.assign(new GatewayClient(url!), { process });
}

export async function startRelay(events: NostrEvent[] = [], options?: RelayOptions) {
  const relay = atEnd(await new LocalRelay(options).start());
  for (const event of events) relay.repository.upsert(event);
  return relay;
}

export async function publish(relays: { url: string } | { url: string }[], ...events: NostrEvent[]) {
  const refused = (
    await publishEvents(
      [relays].flat().map(({ url }) => url),
      events,
    )
  ).find(({ accepted }) => !accepted);
  if (refused) throw new Error(`A relay refused an event: ${refused.message}`);
}

export async function startStandIn() {
  const node = atEnd(await new LightningStandIn().start());
  return Object.assign(node, {
    secrets: { LND_URL: node.url, LND_MACAROON: node.invoiceMacaroon },
    wallet: new Lnd({ url: node.url, macaroon: node.payMacaroon }),
  });
}

/** Pays the invoice of a 402. */
export async function buy(wallet: Wallet, { payment, message }: Decision) {
  if (!payment?.invoice || !payment.macaroon) throw new Error(`There is nothing to pay: ${message}`);
  const paid = await wallet.pay(payment.invoice, 10_000);
  if (paid.status !== 'succeeded') throw new Error(`The payment did not succeed: ${JSON.stringify(paid)}`);
  return {
    macaroon: payment.macaroon,
    preimage: paid.preimage,
    headers: { Authorization: credentialHeader(payment.macaroon, paid.preimage) },
  };
}
