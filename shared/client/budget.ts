import * as z from 'zod';
import { fail, ok, type Result } from '../values/result.ts';
import { check } from '../values/schema.ts';

const sats = z.number().min(0).max(1e12);

const budgetSchema = z.strictObject({ perCallSats: sats, totalSats: sats, maxFeeSats: sats.optional() });

/** Both limits include routing fees. `maxFeeSats` is by default 1% of the amount, and at least 10. */
export type Budget = z.input<typeof budgetSchema>;

/** The most that one payment can cost. It counts as spent until it is settled, which may be never. */
export interface Charge {
  readonly feeLimitMsat: number;
  /** Puts the real cost in its place. Call it once. */
  settle(costMsat: number): void;
}

/** What has been spent, or may have been. Money is set aside before a payment starts, so parallel ones cannot overspend. */
export class Ledger {
  readonly #budget: Budget;
  #spentMsat = 0;

  constructor(budget: Budget) {
    const parsed = check(budgetSchema, budget);
    if (!parsed.ok) throw new TypeError(`budget: ${parsed.error}`);
    this.#budget = parsed.value;
  }

  get spentMsat(): number {
    return this.#spentMsat;
  }

  /** `fixedFeeMsat` is for a wallet that takes no fee limit. */
  charge(amountMsat: number, fixedFeeMsat: number | undefined): Result<Charge> {
    if (fixedFeeMsat !== undefined && !(fixedFeeMsat >= 0))
      throw new TypeError("The wallet's feeReserveMsat must give a number, 0 or more");
    const { perCallSats, totalSats, maxFeeSats = Math.max(10, amountMsat / 100_000) } = this.#budget;
    const leftMsat = totalSats * 1000 - this.#spentMsat;
    const roomMsat = Math.floor(Math.min(perCallSats * 1000, leftMsat)) - amountMsat;
    if (roomMsat < (fixedFeeMsat ?? 0)) {
      const fees = fixedFeeMsat ? ` and up to ${fixedFeeMsat / 1000} in fees` : '';
      const limit =
        perCallSats * 1000 <= leftMsat
          ? `${perCallSats} for one call`
          : `${Math.max(0, leftMsat) / 1000} more in total`;
      return fail(`This costs ${amountMsat / 1000} sats${fees}, and the budget allows ${limit}`);
    }
    const feeLimitMsat = Math.ceil(fixedFeeMsat ?? Math.min(roomMsat, Math.floor(maxFeeSats * 1000)));
    const mostMsat = amountMsat + feeLimitMsat;
    this.#spentMsat += mostMsat;
    return ok({ feeLimitMsat, settle: (costMsat) => void (this.#spentMsat += costMsat - mostMsat) });
  }
}
