import { type EventTemplate, type NostrEvent, signEvent } from '../nostr/event.ts';
import { publicKeyOf } from '../nostr/keys.ts';
import { type AttestationInput, attestationTemplate } from './attestation.ts';
import {
  type DelegationInput,
  delegationTemplate,
  type RevocationInput,
  revocationTemplate,
} from './delegation.ts';
import { type IdentityInput, identityTemplate } from './identity.ts';
import { readDraft } from './read.ts';

/** A writer never signs what a reader would refuse. */
function signChecked(secretKey: Uint8Array, write: (pubkey: string) => EventTemplate): NostrEvent {
  const pubkey = publicKeyOf(secretKey);
  const template = write(pubkey);
  const draft = readDraft(template, pubkey);
  if (!draft.ok) throw new TypeError(`This event would be invalid: ${draft.error}`);
  return signEvent(template, secretKey);
}

export const buildIdentity = (input: IdentityInput, secretKey: Uint8Array): NostrEvent =>
  signChecked(secretKey, () => identityTemplate(input, secretKey));

export const buildDelegation = (input: DelegationInput, secretKey: Uint8Array): NostrEvent =>
  signChecked(secretKey, (pubkey) => delegationTemplate(input, pubkey));

export const buildRevocation = (input: RevocationInput, secretKey: Uint8Array): NostrEvent =>
  signChecked(secretKey, () => revocationTemplate(input));

export const buildAttestation = (input: AttestationInput, secretKey: Uint8Array): NostrEvent =>
  signChecked(secretKey, (pubkey) => attestationTemplate(input, pubkey));
