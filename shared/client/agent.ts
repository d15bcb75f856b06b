import { mayBeRewritten } from '../identity/rewritten-query.ts';
import { encodeChain, signRequest } from '../identity/signed-request.ts';
import type { Network } from '../l402/invoice.ts';
import type { Wallet } from '../lightning/wallet.ts';
import type { NostrEvent } from '../nostr/event.ts';
import { parsePublicKey, parseSecretKey, publicKeyOf } from '../nostr/keys.ts';
import { unwrap } from '../values/result.ts';
import { unixNow } from '../values/time.ts';
import { type Budget, Ledger } from './budget.ts';
import { Buyer } from './buyer.ts';
import type { Outgoing } from './fetch-arguments.ts';
import { authorizationFor, fitting, isUsable, targetOf } from './offers.ts';
import { type CredentialStore, isOpen, memoryStore, type Purchase, Purchases } from './purchases.ts';
import { type Call, Shopper } from './shopper.ts';

export interface AgentOptions {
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
  /** Also buy tokens that are bound to no key, as Aperture sells them. Anyone who sees one can use it. */
  readonly bearer?: boolean;
  /** By default, memory. */
  readonly store?: CredentialStore;
  /** How long one call follows a payment that is in flight. By default, 30 s. */
  readonly trackMs?: number;
}

const MAX_IDLE_ORIGINS = 64;

/** A key, with what it has bought and what it may spend. */
export class Agent {
  readonly #secretKey: Uint8Array;
  readonly #introduction: Record<string, string>;
  readonly #purchases: Purchases;
  readonly #ledger: Ledger | undefined;
  readonly #buyer: Buyer | undefined;
  /** By origin, the one used longest ago first. */
  readonly #shoppers = new Map<string, Shopper>();

  constructor(options: AgentOptions) {
    const { secretKey, chain, operator, wallet, budget, network = 'mainnet', trackMs = 30_000 } = options;
    if (budget && !wallet) throw new TypeError('A budget needs a wallet to pay from');
    this.#secretKey = typeof secretKey === 'string' ? unwrap(parseSecretKey(secretKey)) : secretKey;
    this.#introduction = {
      ...(chain && { 'X-Nostr-Chain': encodeChain(chain) }),
      ...(operator && { 'X-Nostr-Operator': unwrap(parsePublicKey(operator)) }),
    };
    const purchases = (this.#purchases = new Purchases(options.store ?? memoryStore()));
    const ledger = (this.#ledger = budget && new Ledger(budget));
    const payer = { pubkey: publicKeyOf(this.#secretKey), network, bearer: options.bearer === true };
    this.#buyer = wallet && ledger && new Buyer({ ...payer, wallet, ledger, purchases, trackMs });
  }

  get spentSats(): number {
    return (this.#ledger?.spentMsat ?? 0) / 1000;
  }

  /** Gives the request as it is to be sent. */
  sign(request: Outgoing, credential: Purchase | undefined): Outgoing {
    const { method, body } = request;
    const url = new URL(request.url);
    // Platforms differ on whether they send the "?" of an empty query.
    if (!url.search) url.search = '';
    const signed = url.origin + url.pathname + url.search;
    const added = {
      ...this.#introduction,
      ...signRequest({ method, url: signed, body }, this.#secretKey),
      ...(mayBeRewritten(url) && { 'X-Nostr-Url': signed }),
      ...(credential && { Authorization: authorizationFor(credential) }),
    };
    const headers = new Headers(request.headers);
    for (const [name, value] of Object.entries(added)) headers.set(name, value);
    return { ...request, url, headers };
  }

  /** One request to the agent's own choice of origin. */
  async exchange(request: Outgoing, call: Call): Promise<Response> {
    const { origin } = request.url;
    if (this.#buyer) return this.#shopperAt(origin, this.#buyer).exchange(request, call);
    const held = (await this.#purchases.at(origin)).filter((purchase) => isUsable(purchase, unixNow()));
    return call.send(request, held.length > 0 ? fitting(held.toReversed(), targetOf(request))[0] : undefined);
  }

  #shopperAt(origin: string, buyer: Buyer): Shopper {
    const shopper = this.#shoppers.get(origin) ?? new Shopper(origin, this.#purchases, buyer);
    this.#shoppers.delete(origin);
    for (const [other, { isBusy }] of this.#shoppers) {
      if (this.#shoppers.size < MAX_IDLE_ORIGINS) break;
      if (!isBusy) this.#shoppers.delete(other);
    }
    this.#shoppers.set(origin, shopper);
    return shopper;
  }

  async giveUpPayments(origin: string): Promise<number> {
    let count = 0;
    await this.#purchases.change(origin, (held) => {
      const kept = held.filter((one) => !isOpen(one) || this.#shoppers.get(origin)?.isBuying(one.scope));
      count = held.length - kept.length;
      return kept;
    });
    return count;
  }
}
