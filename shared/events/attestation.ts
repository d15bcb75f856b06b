import * as z from 'zod';
import { type Address, formatAddress } from '../nostr/address.ts';
import { type EventTemplate, KIND, type NostrEvent, tagValue } from '../nostr/event.ts';
import { fail, ok, type Result } from '../values/result.ts';
import { check, hex32, label } from '../values/schema.ts';
import { isoTime } from '../values/time.ts';
import { type Envelope, envelope } from './envelope.ts';

const contentSchema = z.object({
  attestee: hex32,
  capability: label,
  confidence: z.number().min(0).max(1),
  issued_at: z.iso.datetime({ offset: true, local: true }),
  evidence: z.unknown().optional(),
  context: z.unknown().optional(),
});

export interface Attestation {
  readonly type: 'attestation';
  readonly event: NostrEvent;
  readonly address: Address;
  readonly attestee: string;
  readonly capability: string;
  /** From 0 to 1. Zero retracts. */
  readonly confidence: number;
  readonly expiration: number | undefined;
  readonly evidence: unknown;
  readonly context: unknown;
}

export function parseAttestation({ event, address, content, expiration }: Envelope): Result<Attestation> {
  const parsed = check(contentSchema, content);
  if (!parsed.ok) return parsed;
  const { attestee, capability, confidence, evidence, context } = parsed.value;
  if (attestee !== tagValue(event, 'p')) return fail('its "attestee" differs from its "p" tag');
  return ok({
    type: 'attestation',
    event,
    address,
    attestee,
    capability,
    confidence,
    expiration,
    evidence,
    context,
  });
}

export interface AttestationInput {
  readonly attestee: string;
  /** The `d` of the attestee's identity, where it has one. */
  readonly attesteeD?: string;
  readonly capability: string;
  readonly confidence: number;
  readonly createdAt: number;
  readonly evidence?: unknown;
  readonly context?: unknown;
}

export function attestationTemplate(input: AttestationInput, attester: string): EventTemplate {
  const { attestee, attesteeD, capability, confidence, createdAt, evidence, context } = input;
  return envelope({
    kind: KIND.attestation,
    createdAt,
    alt: 'Agent attestation',
    tags: [
      ['d', `${attester.slice(0, 8)}-${attestee.slice(0, 8)}-${capability}`],
      ['p', attestee],
      ['a', attesteeD && formatAddress({ kind: KIND.identity, pubkey: attestee, d: attesteeD })],
      ['t', capability],
    ],
    content: { attestee, capability, confidence, issued_at: isoTime(createdAt), evidence, context },
  });
}
