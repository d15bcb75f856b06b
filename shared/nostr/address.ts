import { type NostrEvent, tagValue } from './event.ts';

export interface Address {
  readonly kind: number;
  readonly pubkey: string;
  readonly d: string;
}

export const formatAddress = ({ kind, pubkey, d }: Address): string => `${kind}:${pubkey}:${d}`;

export function parseAddress(text: string): Address | undefined {
  const [, kind, pubkey, d] = /^([1-9]\d{0,4}):([0-9a-f]{64}):([^]*)$/.exec(text) ?? [];
  return pubkey === undefined || d === undefined ? undefined : { kind: Number(kind), pubkey, d };
}

export const addressOf = (event: NostrEvent): Address => ({
  kind: event.kind,
  pubkey: event.pubkey,
  d: tagValue(event, 'd') ?? '',
});
