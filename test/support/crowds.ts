// Events by the thousand. The builders would take minutes to sign them.
import { createHash } from 'node:crypto';
import { schnorr } from '@noble/curves/secp256k1.js';
import { bytesToNumberBE, hexToBytes } from '@noble/curves/utils.js';
import { type AttestationInput, attestationTemplate } from '../../shared/events/attestation.ts';
import { type DelegationInput, delegationTemplate } from '../../shared/events/delegation.ts';
import { restoreEvent } from '../../shared/events/read.ts';
import { type NostrEvent, unixNow } from '../../shared/index.ts';
import type { EventTemplate } from '../../shared/nostr/event.ts';
import { commitmentTo } from '../../shared/nostr/keys.ts';
import { type Actor, someKey } from './story.ts';

const { BASE, Fn } = schnorr.Point;
const hex32 = (value: bigint) => value.toString(16).padStart(64, '0');

type Signer = Pick<Actor, 'pubkey' | 'secretKey'>;
const scalars = new WeakMap<Signer, bigint>();
const evened = (secret: bigint, point) => (point.y % 2n === 0n ? secret : Fn.neg(secret));

/** BIP340 with a nonce of 1. The signature is valid, and gives the secret key away. */
function signature(signer: Signer, digest: string) {
  const secret = bytesToNumberBE(signer.secretKey);
  if (!scalars.has(signer)) scalars.set(signer, evened(secret, BASE.multiply(secret)));
  const signed = hexToBytes(hex32(BASE.x) + signer.pubkey + digest);
  const challenge = bytesToNumberBE(schnorr.utils.taggedHash('BIP0340/challenge', signed));
  return hex32(BASE.x) + hex32(Fn.create(1n + challenge * scalars.get(signer)!));
}

const sha256 = (data: string | Uint8Array) => createHash('sha256').update(data).digest('hex');

export function signCarelessly(
  signer: Signer,
  { kind, created_at, tags, content }: EventTemplate,
): NostrEvent {
  const { pubkey } = signer;
  const id = sha256(JSON.stringify([0, pubkey, created_at, kind, tags, content]));
  return { id, pubkey, created_at, kind, tags, content, sig: signature(signer, id) };
}

export const times = <T>(count: number, make: (at: number) => T): T[] =>
  Array.from({ length: count }, (_, at) => make(at));

let keysMade = 0;
const freshKey = () => someKey(++keysMade).pubkey;

/** By default each goes to a key of its own, and they are spread over 50 seconds. */
export function delegations(
  signer: Actor,
  under: NostrEvent,
  count: number,
  terms: (at: number) => Partial<DelegationInput> = () => ({}),
) {
  const model = restoreEvent(signer.delegate(someKey(0), { under })) as DelegationInput;
  return times(count, (at) => {
    const input = { ...model, delegatee: freshKey(), createdAt: model.issuedAt - (at % 50), ...terms(at) };
    return signCarelessly(signer, delegationTemplate(input, signer.pubkey));
  });
}

export function attestations(signer: Actor, count: number) {
  return times(count, (at) => {
    const input: AttestationInput = {
      attestee: freshKey(),
      capability: 'weather',
      confidence: 0.9,
      createdAt: unixNow() - (at % 50),
    };
    return signCarelessly(signer, attestationTemplate(input, signer.pubkey));
  });
}

/** A lineage that ends at `last`, with its identities, oldest first. */
export function lineageUpTo(last: Actor, length: number) {
  let secret = bytesToNumberBE(last.secretKey);
  let point = BASE.multiply(secret);
  const keys: Signer[] = [last];
  while (keys.length < length) {
    [secret, point] = [secret + 1n, point.add(BASE)];
    keys.unshift({ pubkey: hex32(point.x), secretKey: hexToBytes(hex32(secret)) });
    scalars.set(keys[0], evened(secret, point));
  }
  const model = last.identity;
  const date = model.created_at.toString(16).padStart(16, '0');
  const identities = keys.map((key, at) => {
    const [before, after] = [keys[at - 1]?.pubkey, keys[at + 1]?.pubkey];
    const tags = model.tags.filter(([name]) => name !== 'next_key_hash');
    tags.push(['next_key_hash', after ? commitmentTo(after) : last.pin]);
    if (before) tags.push(['prev_key', before]);
    const proof = before && signature(key, sha256(hexToBytes(before + key.pubkey + date)));
    const content = JSON.stringify({ ...JSON.parse(model.content), rotation_proof: proof });
    return signCarelessly(key, { ...model, tags, content });
  });
  return { first: keys[0], identities };
}
