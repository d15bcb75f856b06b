import type { DescribedRequest } from '../api/calls.ts';
import { type Decision, decisionOf, decisionSchema } from '../decisions/decision.ts';
import { deny } from '../values/codes.ts';
import { messageOf } from '../values/result.ts';
import { callGateway, type GatewayOptions } from './gateway.ts';

export interface VerifierOptions extends GatewayOptions {
  readonly token: string;
}

const consistentDecision = decisionSchema.refine(
  ({ allow, code, status }) => allow === (code === 'ok') && (allow || status >= 400),
);

/** A service's client for the gateway. It fails closed: a call that goes wrong is a 503 decision, never an exception. */
export class Verifier {
  readonly #options: VerifierOptions;

  constructor(options: VerifierOptions) {
    this.#options = options;
  }

  #decide(path: string, body: object): Promise<Decision> {
    return callGateway(this.#options, path, body, consistentDecision).catch((error: unknown) =>
      decisionOf(
        deny('state_stale', `The request could not be checked (${messageOf(error)}); try again shortly.`),
      ),
    );
  }

  verify(request: DescribedRequest, options: { readonly evidence?: boolean } = {}): Promise<Decision> {
    return this.#decide('/v1/verify', { request, evidence: options.evidence });
  }

  /** The payment half alone: an invoice and a macaroon for this request. */
  challenge(request: DescribedRequest): Promise<Decision> {
    return this.#decide('/v1/l402/challenge', { request });
  }

  /** The payment half alone: the signature and the credential, but no chain or trust. */
  verifyPayment(request: DescribedRequest): Promise<Decision> {
    return this.#decide('/v1/l402/verify', { request });
  }
}
