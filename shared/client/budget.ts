import * as z from 'zod';
import { check } from '../values/schema.ts';
import { PaymentError } from './payment-error.ts';

const sats = z.number().min(0).max(1e12);

const budgetSchema = z.strictObject({ perCallSats: sats, totalSats: sats, maxFeeSats: sats.optional() });

/** Both limits include routing fees. `maxFeeSats` is by default 1% of the amount, and at least 10. */
export type Budget = z.input<typeof budgetSchema>;

/** What has been spent, or may have been. Money is set aside before a payment starts, so parallel ones cannot overspend. */
export class Ledger {
  readonly #budget: Budget;
  readonly #open = new Map<string, number>();
  #settledMsat = 0;

  constructor(budget: Budget) {
    const parsed = check(budgetSchema, budget);
    if (!parsed.ok) throw new TypeError(`budget: ${parsed.error}`);
    this.#budget = parsed.value;
  }

  get spentMsat(): number {
    return [...this.#open.values()].reduce((sum, msat) => sum + msat, this.#settledMsat);
  }

  /** Gives the fee limit. `fixedFeeMsat` is for a wallet that takes none. */
  reserve(paymentHash: string, amountMsat: number, fixedFeeMsat: number | undefined): number {
    const { perCallSats, totalSats, maxFeeSats = Math.max(10, amountMsat / 100_000) } = this.#budget;
    const leftMsat = totalSats * 1000 - this.spentMsat + (this.#open.get(paymentHash) ?? 0);
    const roomMsat = Math.floor(Math.min(perCallSats * 1000, leftMsat)) - amountMsat;
    if (roomMsat < (fixedFeeMsat ?? 0)) {
      const fees = fixedFeeMsat ? ` and up to ${fixedFeeMsat / 1000} in fees` : '';
      const limit =
        perCallSats * 1000 <= leftMsat
          ? `${perCallSats} for one call`
          : `${Math.max(0, leftMsat) / 1000} more in total`;
      throw new PaymentError(
        'over_budget',
        `This costs ${amountMsat / 1000} sats${fees}, and the budget allows ${limit}; raise it to pay.`,
      );
    }
    const feeMsat = fixedFeeMsat ?? Math.min(roomMsat, Math.floor(maxFeeSats * 1000));
    this.#open.set(paymentHash, amountMsat + feeMsat);
    return feeMsat;
  }

  /** A payment that an earlier process began is not this budget's. */
  settle(paymentHash: string, costMsat: number): void {
    if (this.#open.delete(paymentHash)) this.#settledMsat += costMsat;
  }
}
