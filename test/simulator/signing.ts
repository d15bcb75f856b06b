import { hash } from 'node:crypto';
import { delegationTemplate, revocationTemplate } from '../../shared/events/delegation.ts';
import { envelope } from '../../shared/events/envelope.ts';
import type { NostrEvent } from '../../shared/nostr/event.ts';

// Stand-in signatures: the outcome of each check is written into the event, so none has to be computed.
const GENUINE = 'a'.repeat(128);
export const forged = (event: NostrEvent): NostrEvent => ({ ...event, sig: 'f'.repeat(128) });
export const verifyStandIn = (signature: string) => signature === GENUINE;

export const keyNamed = (name: string) => hash('sha256', name);
export const commitment = (pubkey: string) => hash('sha256', Buffer.from(pubkey, 'hex'));

export function sign(pubkey: string, { kind, created_at, tags, content }): NostrEvent {
  const id = hash('sha256', JSON.stringify([0, pubkey, created_at, kind, tags, content]));
  return { id, pubkey, created_at, kind, tags, content, sig: GENUINE };
}

export function identity(pubkey: string, { d, date, status, next, previous, grace }) {
  const tags = [
    ['d', d],
    ['next_key_hash', commitment(next)],
    ['prev_key', previous],
  ] as const;
  const content = {
    name: d,
    version: '1.0.0',
    description: 'An agent',
    status,
    capabilities: ['weather', 'geo'],
    operator: pubkey,
    created: date,
    ...(previous && { rotation_proof: GENUINE, grace_period: grace }),
  };
  return sign(pubkey, envelope({ kind: 38100, createdAt: date, alt: 'Identity', tags, content }));
}

export const delegation = (pubkey: string, { capabilities, ...terms }) =>
  sign(
    pubkey,
    delegationTemplate(
      { scope: { capabilities, resources: [], actions: [] }, maxChainDepth: 16, ...terms } as never,
      pubkey,
    ),
  );

export const revocation = (pubkey: string, d: string, createdAt: number) =>
  sign(pubkey, revocationTemplate({ d, createdAt }));

export const deletion = (pubkey: string, tag: string[], created_at: number) =>
  sign(pubkey, { kind: 5, created_at, tags: [tag], content: '' });
