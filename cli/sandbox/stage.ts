import { bytesToHex, randomBytes } from '@noble/hashes/utils.js';
import type { DescribedRequest } from '../../shared/api/calls.ts';
import { signRequest } from '../../shared/identity/signed-request.ts';
import type { PolicyInput } from '../../shared/policy/schema.ts';
import { utf8 } from '../../shared/values/encoding.ts';
import { startWorkers } from '../local/workers.ts';
import { Actor } from './actor.ts';
import { LightningStandIn } from './lightning-stand-in.ts';
import { freePort, listen, sendJson } from './loopback.ts';
import { LocalRelay } from './relay.ts';

/** All that the sandbox runs. Its keys and secrets are made afresh, and nothing is kept. */
export interface Stage {
  readonly url: string;
  readonly token: string;
  readonly relays: readonly string[];
  readonly lightning: LightningStandIn;
  readonly operator: Actor;
  readonly retriever: Actor;
  /** Serves a freshly signed body for `/v1/verify`, because a signature lasts only a minute. */
  readonly sampleUrl: string;
  signed(actor: Actor, method: string, path: string): DescribedRequest;
}

/** Whatever it starts, it first notes in `stops`. */
export async function setStage(preferredPort: number, stops: (() => Promise<void>)[]): Promise<Stage> {
  const started = <T extends { stop(): Promise<void> }>(part: T): T => {
    stops.push(() => part.stop());
    return part;
  };
  const port = await freePort(preferredPort);
  const url = `http://127.0.0.1:${port}`;
  const operator = new Actor('operator', { capabilities: ['weather', 'geo', 'billing'] });
  const retriever = new Actor('retriever', { operator: operator.pubkey, capabilities: ['geo'] });
  const signed: Stage['signed'] = ({ secretKey }, method, path) => {
    const request = { method, url: url + path, body: '' };
    return { ...request, headers: signRequest(request, secretKey) };
  };

  const relays = await Promise.all([1, 2, 3].map(async () => started(await new LocalRelay().start()).url));
  const lightning = started(await new LightningStandIn().start());
  const weather = started(
    await listen(({ url: path, headers }, response) =>
      path === '/request.json'
        ? sendJson(response, 200, { request: signed(retriever, 'GET', '/forecast/oslo') })
        : sendJson(response, 200, { forecast: 'A made-up sunny day', for: headers['x-agent-pubkey'] }),
    ),
  );

  const policy: PolicyInput = {
    relays,
    pins: { [operator.pubkey]: operator.pin },
    services: {
      weather: {
        origin: url,
        upstream: weather.url,
        operators: [operator.pubkey],
        routes: [
          { path: '/forecast/:city', capability: 'weather', resource: 'city:{city}' },
          {
            method: 'GET',
            path: '/radar/:city',
            capability: 'weather',
            resource: 'city:{city}',
            price: { sats: 10, requests: 100 },
          },
        ],
      },
    },
  };
  const token = `sandbox-${bytesToHex(randomBytes(8))}`;
  const secrets = {
    SERVICE_TOKENS: JSON.stringify({ weather: token }),
    MACAROON_ROOT_KEYS: bytesToHex(randomBytes(32)),
    LND_URL: lightning.url,
    LND_MACAROON: lightning.invoiceMacaroon,
  };
  started(await startWorkers({ policy: utf8(JSON.stringify(policy)), secrets, port }));
  return {
    url,
    token,
    relays,
    lightning,
    operator,
    retriever,
    sampleUrl: `${weather.url}/request.json`,
    signed,
  };
}
