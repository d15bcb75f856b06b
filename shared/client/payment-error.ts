export type PaymentErrorCode =
  /** Nothing was paid: the challenge or its invoice is not what it should be. */
  | 'invoice_refused'
  /** Nothing was paid. */
  | 'over_budget'
  /** Nothing was paid: the wallet says so. */
  | 'payment_failed'
  /** It may yet go through, so it stays charged. The next call follows it up, and pays no other invoice meanwhile. */
  | 'payment_pending';

export class PaymentError extends Error {
  override readonly name = 'PaymentError';
  readonly code: PaymentErrorCode;

  constructor(code: PaymentErrorCode, message: string) {
    super(message);
    this.code = code;
  }
}
