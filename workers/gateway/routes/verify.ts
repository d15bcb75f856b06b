import { sha256 } from '@noble/hashes/sha2.js';
import { bytesToHex, hexToBytes } from '@noble/hashes/utils.js';
import { type CheckedRequest, paymentCallSchema, verifyCallSchema } from '../../../shared/api/calls.ts';
import { decisionSchema } from '../../../shared/decisions/decision.ts';
import { chainInputSchema, decideOffline } from '../../../shared/decisions/offline.ts';
import { EMPTY_BODY_HASH } from '../../../shared/identity/signed-request.ts';
import type { AgentRequest } from '../../../shared/policy/demand.ts';
import { utf8 } from '../../../shared/values/encoding.ts';
import { unixNow } from '../../../shared/values/time.ts';
import { decide } from '../decide/decide.ts';
import { bearerService, readJson } from '../incoming.ts';
import { Problem } from '../problem.ts';
import { checked, type Endpoint } from './endpoint.ts';

export function describedRequest({
  method,
  url,
  headers,
  body: text,
  bodySha256,
}: CheckedRequest): AgentRequest {
  const byName = new Map<string, string>();
  for (const [typed, values] of Object.entries(headers)) {
    const name = typed.toLowerCase();
    const value = typeof values === 'string' ? values.trim() : values.join(', ');
    // Repeats are joined as HTTP joins them, so that a service and the gateway cannot each believe a different one.
    byName.set(name, byName.has(name) ? `${byName.get(name)}, ${value}` : value);
  }
  const header = (name: string): string | undefined => byName.get(name);

  if (typeof text !== 'string' && bodySha256) {
    const body = bodySha256 === bytesToHex(EMPTY_BODY_HASH) ? new Uint8Array() : undefined;
    return { method, url, header, body, bodyHash: hexToBytes(bodySha256) };
  }
  const body = text ? utf8(text) : new Uint8Array();
  const bodyHash = text ? sha256(body) : EMPTY_BODY_HASH;
  if (bodySha256 && bodySha256 !== bytesToHex(bodyHash)) {
    throw new Problem(400, 'request.bodySha256: it is not the hash of "body"; give one of the two.');
  }
  return { method, url, header, body, bodyHash };
}

export const verify: Endpoint = {
  method: 'POST',
  path: '/v1/verify',
  summary: "Decide an agent's request",
  access: 'token',
  body: verifyCallSchema,
  answer: decisionSchema,
  async handle(request, call) {
    const service = bearerService(call, request);
    const { request: described, evidence } = checked(verifyCallSchema, await readJson(request));
    return decide(call, service, describedRequest(described), { door: 'verify', evidence });
  },
};

export const verifyChain: Endpoint = {
  method: 'POST',
  path: '/v1/verify/chain',
  summary: 'Decide from the given events alone',
  access: 'public',
  body: chainInputSchema,
  answer: decisionSchema,
  handle: async (request) => decideOffline(checked(chainInputSchema, await readJson(request)), unixNow()),
};

const paymentHalf = (paymentOnly: 'challenge' | 'verify', summary: string): Endpoint => ({
  method: 'POST',
  path: `/v1/l402/${paymentOnly}`,
  summary,
  access: 'token',
  body: paymentCallSchema,
  answer: decisionSchema,
  async handle(request, call) {
    const service = bearerService(call, request);
    const { request: described } = checked(paymentCallSchema, await readJson(request));
    return decide(call, service, describedRequest(described), { door: `l402/${paymentOnly}`, paymentOnly });
  },
});

export const l402Challenge = paymentHalf('challenge', 'Make an invoice and a macaroon for a request');
export const l402Verify = paymentHalf(
  'verify',
  "Check a request's signature and credential, but no chain or trust",
);
