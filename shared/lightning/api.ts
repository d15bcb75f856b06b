import type { Result } from '../values/result.ts';
import type { InvoiceRequest, InvoiceState, NewInvoice, NodeStatus } from './lnd.ts';

/** The lightning worker, as a service binding sees it. An error never holds a credential. */
export interface LightningApi {
  createInvoice(request: InvoiceRequest): Promise<Result<NewInvoice>>;
  lookupInvoice(paymentHash: string): Promise<Result<InvoiceState | undefined>>;
  status(): Promise<Result<NodeStatus>>;
}
