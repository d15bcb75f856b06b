import { type PaymentState, unixNow, type Wallet } from '../../shared/index.ts';
import { readLookupAnswer, readPayAnswer } from '../../shared/lightning/nwc-answers.ts';
import type { Bill, Market } from './market.ts';

// Stand-ins for NIP-47 wallet services, modelled on their sources. Undefined is no answer at all.

export type Answer = object | undefined;

export interface Model {
  /** `send` hands the payment to the network, and changes the bill. */
  pay(bill: Bill, send: () => void): Answer;
  lookUp(bill: Bill): Answer;
}

export const error = (code: string) => ({ error: { code, message: 'no' }, result: null });
const ZEROS = '0'.repeat(64);
const isOut = ({ state }: Bill) => state === 'paid' || state === 'in_flight';
const isExpired = ({ expiresAt }: Bill) => unixNow() > expiresAt;

/** Every trouble is INTERNAL. Past the invoice's time, all that is not settled is "expired". */
const albyHub: Model = {
  pay(bill, send) {
    if (isOut(bill) || isExpired(bill)) return error('INTERNAL');
    send();
    return bill.state === 'paid'
      ? { result: { preimage: bill.preimage, fees_paid: bill.feeMsat } }
      : error('INTERNAL');
  },
  lookUp(bill) {
    if (bill.state === 'unpaid') return error('NOT_FOUND');
    const record = { type: 'outgoing', payment_hash: bill.hash, preimage: '', fees_paid: 0 };
    if (bill.state === 'paid')
      return { result: { ...record, state: 'settled', preimage: bill.preimage, fees_paid: bill.feeMsat } };
    const state = isExpired(bill) ? 'expired' : bill.state === 'failed' ? 'failed' : 'pending';
    return { result: { ...record, state } };
  },
};

/** It names no fee on paying, and no state on a look-up. A failure is a timeout, or silence. */
const coinos: Model = {
  pay(bill, send) {
    if (isOut(bill) || isExpired(bill)) return undefined;
    send();
    return bill.state === 'paid' ? { result: { preimage: bill.preimage } } : error('INTERNAL');
  },
  lookUp(bill) {
    if (bill.state === 'unpaid') return error('NOT_FOUND');
    const paid = bill.state === 'paid' && { preimage: bill.preimage, fees_paid: bill.feeMsat };
    return { result: { type: 'outgoing', payment_hash: bill.hash, fees_paid: null, ...paid } };
  },
};

/** No fee on paying and no state. No record is INTERNAL, and a failed payment has a preimage of zeros. */
const lnbits: Model = {
  pay(bill, send) {
    if (isOut(bill)) return error('INTERNAL');
    send();
    if (bill.state === 'in_flight') return undefined;
    return bill.state === 'paid' ? { result: { preimage: bill.preimage } } : error('PAYMENT_FAILED');
  },
  lookUp(bill) {
    if (bill.state === 'unpaid') return error('INTERNAL');
    const preimage = { paid: bill.preimage, failed: ZEROS, in_flight: null }[bill.state];
    const settled_at = bill.state === 'in_flight' ? null : unixNow();
    return { result: { payment_hash: bill.hash, preimage, fees_paid: bill.feeMsat, settled_at } };
  },
};

/** A connection that may pay, but not look up. */
const payOnly: Model = { ...lnbits, lookUp: () => error('RESTRICTED') };

/** It forgets a payment in flight, whose money is gone from the balance. */
const forgetful: Model = {
  pay: (bill, send) => (isOut(bill) ? error('INSUFFICIENT_BALANCE') : lnbits.pay(bill, send)),
  lookUp: (bill) => (bill.state === 'in_flight' ? error('NOT_FOUND') : albyHub.lookUp(bill)),
};

export const MODELS = { albyHub, coinos, lnbits, payOnly, forgetful };

/** A model on a market. `fates` says what the network does with each payment in turn. After them, each is paid. */
export function walletOn(market: Market, model: Model, fates: Bill['state'][] = [], feeMsat = 0) {
  return (method: string, { invoice, payment_hash }: { invoice?: string; payment_hash?: string }): Answer => {
    if (method === 'lookup_invoice') return model.lookUp(market.bills.get(payment_hash!)!);
    const bill = market.billOf(invoice!);
    bill.asked++;
    return model.pay(bill, () => market.begin(bill, fates.shift() ?? 'paid', feeMsat));
  };
}

/** What `NwcWallet` makes of a service's answers, with no relay between. */
export function withoutRelay(service: ReturnType<typeof walletOn>): Wallet {
  const ask = async (method: string, params: object) => {
    await new Promise(setImmediate);
    return service(method, params) ?? Promise.reject(new Error('the wallet did not answer in time'));
  };
  return {
    feeReserveMsat: () => 10_000,
    pay: async (invoice) => readPayAnswer(await ask('pay_invoice', { invoice }), true),
    track: async (hash) => readLookupAnswer(await ask('lookup_invoice', { payment_hash: hash }), hash),
  };
}

/** A stand-in for a Lightning node, whose every answer is true. Like LND, it may try a failed payment again. */
export function nodeOn(market: Market, fates: Bill['state'][] = [], feeMsat = 0): Wallet {
  const stateOf = ({ state, preimage, feeMsat: fee }: Bill): PaymentState =>
    (
      {
        unpaid: { status: 'unknown' },
        in_flight: { status: 'pending' },
        failed: { status: 'failed', reason: 'no route' },
        paid: { status: 'succeeded', preimage, feeMsat: fee },
      } as const
    )[state];
  return {
    hasFullRecords: true,
    async pay(invoice, maxFeeMsat) {
      const bill = market.billOf(invoice);
      bill.asked++;
      if (isOut(bill)) return { status: 'pending' };
      if (isExpired(bill)) throw new Error('the invoice has expired');
      market.begin(bill, feeMsat > maxFeeMsat ? 'failed' : (fates.shift() ?? 'paid'), feeMsat);
      return stateOf(bill);
    },
    track: async (hash) => stateOf(market.bills.get(hash)!),
  };
}
