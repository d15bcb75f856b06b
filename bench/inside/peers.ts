import { delegate, Delegation } from '@ucanto/core';
import { ed25519, Verifier } from '@ucanto/principal';
import { access, capability, Schema } from '@ucanto/validator';
import * as biscuit from '../../node_modules/@biscuit-auth/biscuit-wasm/module/biscuit_bg.js';
import { EMPTY_BODY_HASH, readCaller } from '../../shared/identity/signed-request.ts';
import { signRequest, unixNow, verifyChain } from '../../shared/index.ts';
import { Actor, chainOf, NEED } from '../../test/support/story.ts';
import { type Case, sample } from '../timing.ts';
import { plainCheck } from './baseline.ts';
import biscuitModule from './biscuit.wasm';

const DEPTH = 4;

// Each case starts from the bytes on the wire, with nothing cached, and ends with a yes for one request.

function ours(): Case {
  const operator = new Actor('operator');
  const { agent, events } = chainOf(operator, DEPTH);
  const wire = JSON.stringify(events);
  const request = { method: 'GET', url: 'https://example.com/x', bodyHash: EMPTY_BODY_HASH };
  return {
    prepare: () => new Headers(signRequest(request, agent.secretKey)),
    run: (headers) =>
      readCaller(request, (name) => headers.get(name), unixNow()).ok &&
      verifyChain({ events: JSON.parse(wire), agent: agent.pubkey, operators: [operator.pubkey], need: NEED })
        .allow,
  };
}

async function ucanto(): Promise<Case> {
  const [service, ...holders] = await Promise.all(
    Array.from({ length: DEPTH + 2 }, () => ed25519.generate()),
  );
  const capabilities = [{ can: 'weather/read', with: holders[0].did() }];
  let token;
  for (const [at, issuer] of holders.entries())
    token = await delegate({
      issuer,
      audience: holders[at + 1] ?? service,
      capabilities,
      proofs: token ? [token] : [],
    });
  const wire = (await token.archive()).ok;
  const options = {
    authority: service,
    principal: Verifier,
    capability: capability({ can: 'weather/read', with: Schema.did() }),
    validateAuthorization: () => ({ ok: {} }),
  };
  return { run: async () => 'ok' in (await access((await Delegation.extract(wire)).ok, options)) };
}

function biscuits(): Case {
  // The package expects a bundler to link its wasm. Its other imports only read the clock.
  const imports = WebAssembly.Module.imports(biscuitModule).map(({ module }) => [
    module,
    module.includes('snippets') ? { performance_now: () => performance.now() } : biscuit,
  ]);
  const { exports } = new WebAssembly.Instance(biscuitModule, Object.fromEntries(imports));
  biscuit.__wbg_set_wasm(exports);
  const root = new biscuit.KeyPair(biscuit.SignatureAlgorithm.Ed25519);
  const builder = biscuit.Biscuit.builder();
  builder.addCode('right("weather", "read");');
  let token = builder.build(root.getPrivateKey());
  for (let hop = 1; hop < DEPTH; hop++) {
    const block = biscuit.Biscuit.block_builder();
    block.addCode('check if operation("read");');
    token = token.appendBlock(block);
  }
  const [wire, publicKey] = [token.toBytes(), root.getPublicKey()];
  return {
    run() {
      const shown = biscuit.Biscuit.fromBytes(wire, publicKey);
      const rules = new biscuit.AuthorizerBuilder();
      rules.addCode('operation("read"); allow if right("weather", "read");');
      const authorizer = rules.buildAuthenticated(shown);
      const allowed =
        authorizer.authorizeWithLimits({ max_facts: 100, max_iterations: 100, max_time_micro: 1e6 }) === 0;
      for (const object of [authorizer, shown]) object.free();
      return allowed;
    },
  };
}

export default {
  fetch: async () =>
    Response.json(
      await sample({
        S: plainCheck(),
        'nostr-agent, 6 signatures': ours(),
        'ucanto, 5 signatures': await ucanto(),
        'biscuit, 4 signatures': biscuits(),
      }),
    ),
};
