import { bytesToHex, hexToBytes, randomBytes } from '@noble/hashes/utils.js';
import { tableFor } from '../../shared/identity/repeat-callers.ts';
import { EMPTY_BODY_HASH, readCaller } from '../../shared/identity/signed-request.ts';
import {
  credentialHeader,
  macaroonToBase64,
  mintMacaroon,
  readEvent,
  signRequest,
  unixNow,
  verifyChain,
} from '../../shared/index.ts';
import { caveatsFor, type Offer } from '../../shared/l402/caveats.ts';
import { checkUse, openCredential, parseCredential } from '../../shared/l402/credential.ts';
import { boundIdentifier } from '../../shared/l402/identifier.ts';
import { signDigest, verifySignature } from '../../shared/nostr/schnorr.ts';
import { hashOfHex } from '../../shared/values/encoding.ts';
import { unwrap } from '../../shared/values/result.ts';
import { Actor, chainOf, NEED, someKey } from '../../test/support/story.ts';
import { type Case, sample } from '../timing.ts';
import { plainCheck } from './baseline.ts';

/** As the gateway mints it once an invoice is paid. */
export function credentialFor(
  agent: string,
  offer: Offer,
  rootKey: string,
  requests?: number,
  more: string[] = [],
): string {
  const preimage = bytesToHex(randomBytes(32));
  const caveats = [...caveatsFor(offer, unixNow() + 3600, requests), ...more];
  return credentialHeader(
    macaroonToBase64(mintMacaroon(hexToBytes(rootKey), boundIdentifier(hashOfHex(preimage), agent), caveats)),
    preimage,
  );
}

function chain(depth: number): Case {
  return {
    prepare() {
      const operator = new Actor('operator');
      const { agent, events } = chainOf(operator, depth);
      return { events, agent: agent.pubkey, operators: [operator.pubkey], need: NEED };
    },
    run: (input) => verifyChain(input).allow,
  };
}

export function compute() {
  const agent = new Actor('agent');
  const rootKey = '11'.repeat(32);
  const offer = { service: 'weather', route: 'GET /x', capability: 'weather', sats: 1 };
  const tenCaveats = credentialFor(agent.pubkey, offer, rootKey, 5, [
    'request_count ≤ 4',
    'service = weather',
    'max_amount_sat ≤ 1',
    `agent_pubkey = ${agent.pubkey}`,
  ]);
  const opens = (credential: string): boolean => {
    const paid = unwrap(openCredential(unwrap(parseCredential(credential)), [hexToBytes(rootKey)]));
    return checkUse(paid, { ...offer, now: unixNow(), actsFor: [agent.pubkey] }).ok;
  };
  const request = { method: 'GET', url: 'https://example.com/x', bodyHash: EMPTY_BODY_HASH };

  const cases: Record<string, Case> = {
    S: plainCheck(),
    'B1 identity event': { prepare: () => agent.announce(), run: (event) => readEvent(event).ok },
    'B2 bare signature': {
      prepare: (digest = randomBytes(32)) => [signDigest(digest, agent.secretKey), digest],
      run: ([signature, digest]) => verifySignature(signature, digest, agent.pubkey),
    },
    'B5 attestation': { prepare: () => agent.attest(someKey(1), 0.5), run: (event) => readEvent(event).ok },
    ...Object.fromEntries([1, 2, 3, 4, 16].map((depth) => [`B3 cold chain, depth ${depth}`, chain(depth)])),
    "a repeat caller's table, built": { run: () => !tableFor(agent.pubkey).multiplyUnsafe(2n).is0() },
    'B10 macaroon, 10 caveats': { run: () => opens(tenCaveats) },
    'B11 five checks, cold': {
      prepare: () =>
        new Map(
          Object.entries(signRequest(request, agent.secretKey)).map(([name, value]) => [
            name.toLowerCase(),
            value,
          ]),
        ),
      run: (headers) => readCaller(request, (name) => headers.get(name), unixNow()).ok && opens(tenCaveats),
    },
  };
  // The target is a few hundredths away from these ratios, which takes more rounds to resolve.
  return sample(cases, 180);
}
