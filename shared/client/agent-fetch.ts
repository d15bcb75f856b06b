import { readBounded } from '../http/body.ts';
import { mayBeRewritten } from '../identity/rewritten-query.ts';
import { encodeChain, signRequest } from '../identity/signed-request.ts';
import { credentialHeader, readChallenge } from '../l402/headers.ts';
import type { Network } from '../l402/invoice.ts';
import type { Wallet } from '../lightning/wallet.ts';
import type { NostrEvent } from '../nostr/event.ts';
import { parsePublicKey, parseSecretKey, publicKeyOf } from '../nostr/keys.ts';
import { fromUtf8 } from '../values/encoding.ts';
import { isObject, tryJson } from '../values/json.ts';
import { unwrap } from '../values/result.ts';
import { unixNow } from '../values/time.ts';
import { type Budget, Ledger } from './budget.ts';
import { Buyer } from './buyer.ts';
import { bestFor, isUsable, type Outgoing, readOffer } from './offers.ts';
import { PaymentError } from './payment-error.ts';
import { type CredentialStore, memoryStore, type Purchase, Purchases } from './purchases.ts';
import { isRedirect, redirected } from './redirects.ts';

export interface AgentFetchOptions {
  /** Bytes, hex or nsec. */
  readonly secretKey: Uint8Array | string;
  /** Events to send along, for a chain that no relay holds. */
  readonly chain?: readonly NostrEvent[];
  /** The chain's operator, to spare the service a search. */
  readonly operator?: string;
  /** Without both a wallet and a budget nothing is paid, and a 402 comes back as it is. */
  readonly wallet?: Wallet;
  readonly budget?: Budget;
  /** By default, "mainnet". */
  readonly network?: Network;
  /** By default, memory. */
  readonly store?: CredentialStore;
  /** How long one call follows a payment that is in flight. By default, 30 s. */
  readonly trackMs?: number;
  readonly fetch?: (url: string, init: RequestInit) => Promise<Response>;
}

export interface AgentFetch {
  (input: string | URL | Request, init?: RequestInit): Promise<Response>;
  /** With fees, and with payments whose fate is open. */
  readonly spentSats: number;
}

const MAX_REDIRECTS = 20;
/** How often a call may find that others have used up the credential that it waited for. */
const MAX_ROUNDS = 100;

type Send = (request: Outgoing, headers: Headers) => Promise<Response>;

const discard = (response: Response): void => void response.body?.cancel().catch(() => {});

/** The service no longer knows the credential, as when its root key was withdrawn. */
async function isVoid(response: Response): Promise<boolean> {
  if (response.status !== 401) return false;
  const answer = tryJson(
    fromUtf8((await readBounded(response.clone().body, 16_384)) ?? new Uint8Array()) ?? '',
  );
  return isObject(answer) && answer.code === 'token_invalid';
}

/** A payment cannot be called back, so an abort only ends the wait for it. */
function unlessAborted<T>(work: Promise<T>, signal: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal.reason);
    signal.addEventListener('abort', abort, { once: true });
    work.then(resolve, reject).finally(() => signal.removeEventListener('abort', abort));
  });
}

class Agent {
  readonly ledger: Ledger | undefined;
  readonly #secretKey: Uint8Array;
  readonly #introduction: Record<string, string>;
  readonly #purchases: Purchases;
  readonly #buyer: Buyer | undefined;
  /** The last in line to buy, for each origin and scope. */
  readonly #queues = new Map<string, Promise<unknown>>();

  constructor(options: AgentFetchOptions) {
    const { secretKey, chain, operator, wallet, budget, network = 'mainnet', trackMs = 30_000 } = options;
    if (budget && !wallet) throw new TypeError('A budget needs a wallet to pay from');
    this.#secretKey = typeof secretKey === 'string' ? unwrap(parseSecretKey(secretKey)) : secretKey;
    this.#introduction = {
      ...(chain && { 'X-Nostr-Chain': encodeChain(chain) }),
      ...(operator && { 'X-Nostr-Operator': unwrap(parsePublicKey(operator)) }),
    };
    const purchases = (this.#purchases = new Purchases(options.store ?? memoryStore()));
    const ledger = (this.ledger = budget && new Ledger(budget));
    const pubkey = publicKeyOf(this.#secretKey);
    this.#buyer = wallet && ledger && new Buyer({ pubkey, wallet, ledger, purchases, network, trackMs });
  }

  #signed(send: Send, request: Outgoing, purchase: Purchase | undefined): Promise<Response> {
    const { method, url, body } = request;
    const headers = new Headers(request.headers);
    const signature = signRequest(
      { method, url: url.origin + url.pathname + url.search, body },
      this.#secretKey,
    );
    for (const [name, value] of Object.entries({ ...this.#introduction, ...signature }))
      headers.set(name, value);
    if (mayBeRewritten(url)) headers.set('X-Nostr-Url', url.origin + url.pathname + url.search);
    if (purchase?.preimage)
      headers.set('Authorization', credentialHeader(purchase.macaroon, purchase.preimage));
    return send(request, headers);
  }

  #inTurn<T>(name: string, work: () => Promise<T>): Promise<T> {
    const turn = (this.#queues.get(name) ?? Promise.resolve()).then(work);
    const over: Promise<unknown> = turn
      .catch(() => {})
      .then(() => this.#queues.get(name) === over && this.#queues.delete(name));
    this.#queues.set(name, over);
    return turn;
  }

  /** One request to the agent's own choice of origin. `call.paid` holds across redirects: a call pays once at most. */
  async exchange(
    send: Send,
    request: Outgoing,
    call: { paid: boolean; signal: AbortSignal },
  ): Promise<Response> {
    const { origin } = request.url;
    const held = async (scope: string): Promise<Purchase | undefined> =>
      (await this.#purchases.at(origin)).find((purchase) => purchase.scope === scope);
    let shown = bestFor(await this.#purchases.at(origin), request, unixNow());
    const refused = new Set<string | undefined>();

    for (let round = 0; ; round++) {
      const response = await this.#signed(send, request, shown);
      refused.add(shown?.macaroon);
      if (round === MAX_ROUNDS) return response;
      if (shown && !call.paid && this.#buyer && (await isVoid(response))) {
        discard(response);
        shown = undefined;
        continue;
      }
      const challenge =
        response.status === 402 && readChallenge(response.headers.get('www-authenticate') ?? '');
      const buyer = this.#buyer;
      if (!challenge || !buyer || call.paid) return response;
      discard(response);
      const offer = readOffer(challenge, request);
      if (!offer.ok)
        throw new PaymentError('invoice_refused', `The invoice was not paid, because ${offer.error}.`);

      const { scope } = offer.value;
      const turn = this.#inTurn(origin + scope, async (): Promise<Purchase | Response> => {
        const current = await held(scope);
        if (current && isUsable(current, unixNow()) && !refused.has(current.macaroon)) return current;
        call.signal.throwIfAborted();
        const bought = await buyer.buy(origin, offer.value, current?.preimage ? undefined : current);
        call.paid = true;
        // Whoever paid goes first, or those who waited could use up the requests.
        return bought.counted ? this.#signed(send, request, bought) : bought;
      });
      const outcome = await unlessAborted(turn, call.signal);
      if (!('macaroon' in outcome)) return outcome;
      shown = outcome;
    }
  }
}

/** Makes a `fetch` that signs each request, pays a 402 within a budget, and reuses what it bought. */
export function agentFetch(options: AgentFetchOptions): AgentFetch {
  const agent = new Agent(options);
  // Taken now, so that the result can replace the global one.
  const { fetch: transport = fetch } = options;

  async function call(input: string | URL | Request, init?: RequestInit): Promise<Response> {
    const streaming: RequestInit & { duplex: string } = { ...init, duplex: 'half' };
    const asked = new Request(input, init ? streaming : undefined);
    // Read once, so that the hash is of the very bytes that are sent, a form's boundary included.
    const bytes = new Uint8Array(await asked.arrayBuffer());
    const { signal } = asked;
    const send: Send = ({ method, url, body }, headers) =>
      transport(url.origin + url.pathname + url.search, {
        ...init,
        method,
        headers,
        body,
        signal,
        redirect: 'manual',
      });

    const url = new URL(asked.url);
    let request: Outgoing = {
      method: asked.method.toUpperCase(),
      url,
      headers: asked.headers,
      body: bytes.length > 0 ? bytes : undefined,
    };
    const state = { paid: false, signal };
    let hasLeft = false;
    for (let hops = 0; hops <= MAX_REDIRECTS; hops++) {
      // Another origin gets no signature, and cannot get one made by sending the agent back.
      hasLeft ||= request.url.origin !== url.origin;
      const response = await (hasLeft
        ? send(request, request.headers)
        : agent.exchange(send, request, state));
      if (!isRedirect(response) || asked.redirect === 'manual') return response;
      discard(response);
      if (asked.redirect === 'error') throw new TypeError('The response was a redirect');
      request = redirected(request, response);
    }
    throw new TypeError(`There were more than ${MAX_REDIRECTS} redirects`);
  }

  return Object.defineProperty(call, 'spentSats', {
    get: () => (agent.ledger?.spentMsat ?? 0) / 1000,
  }) as AgentFetch;
}
