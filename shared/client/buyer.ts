import { type Invoice, type Network, readInvoice } from '../l402/invoice.ts';
import type { PaymentState, Wallet } from '../lightning/wallet.ts';
import { hashOfHex, HEX_32 } from '../values/encoding.ts';
import { CLOCK_SKEW_SECONDS } from '../values/limits.ts';
import { messageOf, unwrap } from '../values/result.ts';
import { quote } from '../values/text.ts';
import { unixNow } from '../values/time.ts';
import type { Ledger } from './budget.ts';
import { objectionTo } from './offers.ts';
import { PaymentError } from './payment-error.ts';
import type { Purchase, Purchases } from './purchases.ts';

export interface BuyerOptions {
  readonly pubkey: string;
  readonly wallet: Wallet;
  readonly ledger: Ledger;
  readonly purchases: Purchases;
  readonly network: Network;
  readonly trackMs: number;
}

const POLL_MS = 250;

/** Pays for credentials. A payment is on record before it starts, and nothing replaces it until its fate is known. */
export class Buyer {
  readonly #options: BuyerOptions;
  /** The wallet's last complaint about each payment that is being followed. */
  readonly #trouble = new WeakMap<Purchase, string>();

  constructor(options: BuyerOptions) {
    this.#options = options;
  }

  /** `open` is an earlier payment in this scope, whose fate is not known. */
  async buy(origin: string, offer: Purchase, open: Purchase | undefined): Promise<Purchase> {
    const { pubkey, network } = this.#options;
    const resumed = open && (await this.#resume(origin, open));
    if (resumed) return resumed;
    const objection = objectionTo(offer, pubkey, network, unixNow());
    if (objection)
      throw new PaymentError('invoice_refused', `The invoice was not paid, because ${objection}.`);
    return this.#pay(origin, offer);
  }

  /** Gives undefined where it is sure that nothing was paid. */
  async #resume(origin: string, open: Purchase): Promise<Purchase | undefined> {
    const terms = unwrap(readInvoice(open.invoice));
    let state = await this.#track(open, terms);
    if (state.status === 'unknown') {
      // The same invoice again is safe: it can be settled only once.
      if (unixNow() < terms.expiresAt + CLOCK_SKEW_SECONDS) return this.#pay(origin, open);
      state = { status: 'failed', reason: 'expired' };
    }
    if (state.status !== 'failed') return this.#conclude(origin, open, terms, state);
    await this.#abandon(origin, open, terms);
    return undefined;
  }

  async #pay(origin: string, purchase: Purchase): Promise<Purchase> {
    const { wallet, ledger, purchases } = this.#options;
    const terms = unwrap(readInvoice(purchase.invoice));
    const { paymentHash, amountMsat = 0 } = terms;
    const feeMsat = ledger.reserve(paymentHash, amountMsat, wallet.feeReserveMsat?.(amountMsat));
    await purchases.put(origin, purchase.scope, purchase).catch((error: unknown) => {
      ledger.settle(paymentHash, 0);
      throw error;
    });
    const state = await this.#ask(purchase, () => wallet.pay(purchase.invoice, feeMsat));
    const isOver = state.status === 'succeeded' || state.status === 'failed';
    return this.#conclude(origin, purchase, terms, isOver ? state : await this.#track(purchase, terms));
  }

  async #ask(purchase: Purchase, call: () => Promise<PaymentState>): Promise<PaymentState> {
    try {
      return await call();
    } catch (error) {
      this.#trouble.set(purchase, messageOf(error));
      return { status: 'pending' };
    }
  }

  async #track(purchase: Purchase, { paymentHash }: Invoice): Promise<PaymentState> {
    const { wallet, trackMs } = this.#options;
    const deadline = Date.now() + trackMs;
    for (let pause = POLL_MS; ; pause = Math.min(pause * 2, 4000)) {
      const state = await this.#ask(purchase, () => wallet.track(paymentHash));
      if (state.status !== 'pending' || Date.now() + pause > deadline) return state;
      await new Promise((resolve) => setTimeout(resolve, pause));
    }
  }

  async #abandon(origin: string, { scope }: Purchase, { paymentHash }: Invoice): Promise<void> {
    this.#options.ledger.settle(paymentHash, 0);
    await this.#options.purchases.put(origin, scope, undefined);
  }

  async #conclude(
    origin: string,
    purchase: Purchase,
    terms: Invoice,
    state: PaymentState,
  ): Promise<Purchase> {
    const { paymentHash, amountMsat = 0 } = terms;
    if (state.status === 'failed') {
      await this.#abandon(origin, purchase, terms);
      throw new PaymentError('payment_failed', `The wallet could not pay: ${quote(state.reason)}.`);
    }
    const preimage = state.status === 'succeeded' ? state.preimage.toLowerCase() : '';
    if (state.status !== 'succeeded' || !HEX_32.test(preimage) || hashOfHex(preimage) !== paymentHash) {
      const why =
        state.status === 'succeeded'
          ? 'the wallet gave a wrong preimage'
          : (this.#trouble.get(purchase) ?? 'it is in flight');
      throw new PaymentError(
        'payment_pending',
        `The payment is not confirmed (${why}); call again to follow it up.`,
      );
    }
    this.#options.ledger.settle(paymentHash, amountMsat + state.feeMsat);
    const paid = { ...purchase, preimage };
    await this.#options.purchases.put(origin, paid.scope, paid);
    return paid;
  }
}
