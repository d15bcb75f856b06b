export type PaymentState =
  | {
      readonly status: 'succeeded';
      readonly preimage: string;
      readonly feeMsat: number;
      /** The wallet did not say what the fee was, and `feeMsat` is 0. */
      readonly feeUnknown?: boolean;
    }
  /** Certain: this attempt moved no money, and never will. */
  | { readonly status: 'failed'; readonly reason: string }
  | {
      readonly status: 'pending';
      /** The wallet has a record, which does not tell a payment in flight from one that failed. */
      readonly unsure?: boolean;
    }
  /** The wallet has no record of this payment, or will not show it. */
  | { readonly status: 'unknown'; readonly reason?: string };

/** A call that throws leaves the payment's fate open. `pay` may be given the same invoice again. */
export interface Wallet {
  pay(invoice: string, maxFeeMsat: number): Promise<PaymentState>;
  track(paymentHash: string): Promise<PaymentState>;
  /** For a wallet that cannot be given a fee limit: the fee that the budget must have room for. */
  feeReserveMsat?(amountMsat: number): number;
  /** `track` answers for every attempt, as a node does. Its `unknown` then means that none was begun. */
  readonly hasFullRecords?: boolean;
}
