import { LRUCache } from 'lru-cache';
import type { Wallet } from '../lightning/wallet.ts';
import { isoTime, unixNow } from '../values/time.ts';
import { orTimeout } from '../values/waiting.ts';
import type { Charge, Ledger } from './budget.ts';
import { isUsable, objectionTo, type Payer } from './offers.ts';
import { PaymentError } from './payment-error.ts';
import { type Finding, Payment } from './payment.ts';
import type { Purchase, Purchases } from './purchases.ts';

export interface BuyerOptions extends Payer {
  readonly wallet: Wallet;
  readonly ledger: Ledger;
  readonly purchases: Purchases;
  readonly trackMs: number;
}

export interface Order {
  readonly origin: string;
  readonly offer: Purchase;
  /** An earlier payment in this scope, whose fate is not known. */
  readonly open: Purchase | undefined;
  /** False once every call that waits for it is aborted. */
  readonly isWanted: () => boolean;
}

const POLL_MS = 250;
const MAX_REVIEWED = 8;
const REVIEW_MS = 10_000;

const MAY_CHANGE: readonly Finding[] = ['in_flight', 'unclear', 'no_answer'];

/**
 * Pays for credentials. A payment is on record before it starts. While its fate is in doubt it stays charged, and only
 * the same invoice is tried again, which Lightning settles once at most.
 */
export class Buyer {
  readonly #options: BuyerOptions;
  /** Payments whose cost is open, or whose preimage the store lacks. One that drops out stays charged. */
  readonly #unsettled = new LRUCache<string, Payment>({ max: 1000 });

  constructor(options: BuyerOptions) {
    this.#options = options;
  }

  /** One order at a time for a scope. Gives undefined if it stopped because the order was no longer wanted. */
  async buy(order: Order): Promise<Purchase | undefined> {
    const { origin, offer, open } = order;
    if (open) {
      const outcome = await this.#with(origin, open, true, (payment) => this.#followUp(order, payment));
      if (outcome !== 'over') return outcome;
    }
    const objection = objectionTo(offer, this.#options, unixNow());
    if (objection)
      throw new PaymentError('invoice_refused', `The invoice was not paid, because ${objection}.`);
    return this.#with(origin, offer, false, (payment) => this.#pay(order, payment));
  }

  /** A payment is out of `#unsettled` while it is worked on, so that a review leaves it alone. */
  async #with<T>(
    origin: string,
    purchase: Purchase,
    isResumed: boolean,
    work: (payment: Payment) => Promise<T>,
  ): Promise<T> {
    const key = origin + purchase.scope + purchase.invoice;
    const payment = (isResumed && this.#unsettled.get(key)) || new Payment(this.#options.wallet, purchase);
    payment.purchase = purchase;
    this.#unsettled.delete(key);
    try {
      return await work(payment);
    } finally {
      if (payment.charge || payment.preimage !== payment.purchase.preimage) this.#unsettled.set(key, payment);
    }
  }

  async #record(origin: string, payment: Payment, changes: Partial<Purchase>): Promise<Purchase> {
    const purchase = { ...payment.purchase, ...changes };
    await this.#options.purchases.put(origin, purchase.scope, purchase);
    return (payment.purchase = purchase);
  }

  #forget(origin: string, { purchase }: Payment): Promise<void> {
    return this.#options.purchases.put(origin, purchase.scope, undefined);
  }

  /** Gives "over" where the way is free for a new invoice. */
  async #followUp(order: Order, payment: Payment): Promise<Purchase | undefined | 'over'> {
    const { origin } = order;
    const finding = await this.#follow(payment);
    if (finding === 'paid') {
      const paid = await this.#record(origin, payment, { preimage: payment.preimage });
      return isUsable(paid, unixNow()) ? paid : 'over';
    }
    if (finding === 'unpaid') payment.settle(0);
    if (finding === 'unpaid' || unixNow() >= payment.givenUpAt(finding)) {
      await this.#forget(origin, payment);
      return 'over';
    }
    // A wallet that is merely away gets one call's time to come back, and say what it did.
    if (finding === 'no_answer' && !payment.purchase.lookUpFailed)
      await this.#record(origin, payment, { lookUpFailed: true });
    else if (payment.isPayable && finding !== 'in_flight' && finding !== 'unproven')
      return this.#pay(order, payment, true);
    throw pending(payment, finding);
  }

  async #pay({ origin, isWanted }: Order, payment: Payment, isRetry = false): Promise<Purchase | undefined> {
    if (!isWanted()) return undefined;
    const isCharged = payment.charge !== undefined;
    const { feeLimitMsat } = (payment.charge ??= await this.#charge(payment));
    let goesAhead = false;
    try {
      await this.#record(origin, payment, isRetry ? { retried: true } : {});
      goesAhead = isWanted();
    } finally {
      if (!goesAhead && !isCharged) payment.settle(0);
    }
    if (!goesAhead) {
      if (!isRetry) await this.#forget(origin, payment);
      return undefined;
    }

    const finding = (await payment.pay(feeLimitMsat)) ?? (await this.#follow(payment));
    if (finding === 'paid') return this.#record(origin, payment, { preimage: payment.preimage });
    if (finding !== 'unpaid') throw pending(payment, finding);
    payment.settle(0);
    await this.#forget(origin, payment);
    throw new PaymentError('payment_failed', `The wallet could not pay: ${payment.trouble}.`);
  }

  async #follow(payment: Payment): Promise<Finding> {
    if (payment.preimage) return 'paid';
    const deadline = Date.now() + this.#options.trackMs;
    for (let pause = POLL_MS; ; pause = Math.min(pause * 2, 4000)) {
      const finding = await payment.lookUp();
      const isOver = Date.now() + pause > deadline || unixNow() >= payment.givenUpAt(finding);
      if (isOver || !MAY_CHANGE.includes(finding)) return finding;
      await new Promise((resolve) => setTimeout(resolve, pause));
    }
  }

  async #charge({ amountMsat }: Payment): Promise<Charge> {
    const { ledger, wallet } = this.#options;
    const fixedFeeMsat = wallet.feeReserveMsat?.(amountMsat);
    let charged = ledger.charge(amountMsat, fixedFeeMsat);
    if (!charged.ok) {
      await orTimeout(this.#review(), REVIEW_MS);
      charged = ledger.charge(amountMsat, fixedFeeMsat);
    }
    if (!charged.ok) throw new PaymentError('over_budget', `${charged.error}; raise it to pay.`);
    return charged.value;
  }

  /** Asks again about charges that may be too high: payments in doubt, and fees that the wallet left out. */
  async #review(): Promise<void> {
    const oldest = [...this.#unsettled.rentries()] as [string, Payment][];
    const reviews = oldest
      .filter(([, { charge }]) => charge)
      .slice(0, MAX_REVIEWED)
      .map(async ([key, payment]) => {
        // This sends it to the back, so that each gets its turn.
        this.#unsettled.get(key);
        if ((await payment.lookUp()) === 'unpaid' && this.#unsettled.has(key)) payment.settle(0);
      });
    await Promise.all(reviews);
  }
}

function pending(payment: Payment, finding: Finding): PaymentError {
  const until = `No other invoice for this route is paid before ${isoTime(payment.givenUpAt(finding))}, unless it fails or you call giveUpPayments`;
  return new PaymentError(
    'payment_pending',
    `The payment is not confirmed (${payment.trouble}); call again to follow it up. ${until}.`,
  );
}
