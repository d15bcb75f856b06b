import { Lnd } from './lnd.ts';

export const LIGHTNING_SECRETS = [
  'LND_URL',
  'LND_MACAROON',
  'LND_ACCESS_CLIENT_ID',
  'LND_ACCESS_CLIENT_SECRET',
  'LND_PAY_MACAROON',
  'LND_PAY_MAX_SATS',
  'LND_ROUTE_HINTS',
] as const;

export type LightningSecrets = Partial<Record<(typeof LIGHTNING_SECRETS)[number], string>>;

/** The node that the environment names, under one of its two macaroons. */
export function lndFrom(env: LightningSecrets, macaroonName: 'LND_MACAROON' | 'LND_PAY_MACAROON'): Lnd {
  const { LND_URL: url, LND_ACCESS_CLIENT_ID: clientId, LND_ACCESS_CLIENT_SECRET: clientSecret } = env;
  const macaroon = env[macaroonName];
  if (!url || !macaroon) throw new Error(`LND_URL and ${macaroonName} must both be set`);
  if (!clientId !== !clientSecret)
    throw new Error('Set both LND_ACCESS_CLIENT_ID and LND_ACCESS_CLIENT_SECRET, or neither');
  return new Lnd({
    url,
    macaroon,
    access: clientId && clientSecret ? { clientId, clientSecret } : undefined,
  });
}
