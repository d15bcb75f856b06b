import { nip04, nip44, nip47 } from 'nostr-tools';
import * as z from 'zod';
import { checkSeal, eventSchema, type NostrEvent, signEvent, tagValue } from '../nostr/event.ts';
import { parsePublicKey, parseSecretKey } from '../nostr/keys.ts';
import { RelayConnection, type RelayEvent } from '../relays/connection.ts';
import { parseRelayUrl } from '../relays/url.ts';
import { tryJson } from '../values/json.ts';
import { unwrap } from '../values/result.ts';
import { quote } from '../values/text.ts';
import { unixNow } from '../values/time.ts';
import type { PaymentState, Wallet } from './wallet.ts';

export interface NwcOptions {
  /** By default, 60 s. */
  readonly timeoutMs?: number;
  /** NIP-47 has no fee limit, so this much of the budget is set aside. By default 1%, and at least 10 sats. */
  readonly feeReserveMsat?: (amountMsat: number) => number;
}

const NWC_KIND = { info: 13194, request: 23194, response: 23195 };
/** With these the wallet never began to pay. PAYMENT_FAILED is not one: it may mean a timeout. */
const REFUSALS =
  /^(INSUFFICIENT_BALANCE|QUOTA_EXCEEDED|RESTRICTED|UNAUTHORIZED|NOT_IMPLEMENTED|RATE_LIMITED|UNSUPPORTED_ENCRYPTION)$/;

const answerSchema = z.object({
  error: z.object({ code: z.string() }).nullish(),
  result: z
    .object({
      preimage: z.string().nullish(),
      fees_paid: z.number().min(0).nullish(),
      state: z.string().nullish(),
    })
    .nullish(),
});

type Answer = z.infer<typeof answerSchema>;

const succeeded = ({ result }: Answer): PaymentState | undefined =>
  result?.preimage
    ? { status: 'succeeded', preimage: result.preimage, feeMsat: result.fees_paid ?? 0 }
    : undefined;

/** A wallet reached by Nostr Wallet Connect (NIP-47). */
export class NwcWallet implements Wallet {
  readonly feeReserveMsat: (amountMsat: number) => number;
  readonly #wallet: string;
  readonly #relay: string;
  readonly #secret: Uint8Array;
  readonly #timeoutMs: number;

  constructor(connectionString: string, options: NwcOptions = {}) {
    try {
      const { pubkey, relay, secret } = nip47.parseConnectionString(connectionString.trim());
      this.#wallet = unwrap(parsePublicKey(pubkey));
      this.#relay = unwrap(parseRelayUrl(relay));
      this.#secret = unwrap(parseSecretKey(secret));
    } catch {
      // The parser's own error would quote the secret.
      throw new TypeError(
        'The wallet connection must look like nostr+walletconnect://<key>?relay=<url>&secret=<hex>',
      );
    }
    this.#timeoutMs = options.timeoutMs ?? 60_000;
    this.feeReserveMsat =
      options.feeReserveMsat ?? ((amountMsat) => Math.max(10_000, Math.ceil(amountMsat / 100)));
  }

  #fromWallet(raw: RelayEvent, kind: number): NostrEvent | undefined {
    const event = eventSchema.safeParse(raw).data;
    return event?.pubkey === this.#wallet && event.kind === kind && checkSeal(event).ok ? event : undefined;
  }

  async #exchange(relay: RelayConnection, method: string, params: object): Promise<Answer> {
    const authors = [this.#wallet];
    let modern = false;
    await relay.query({ kinds: [NWC_KIND.info], authors, limit: 1 }, (raw) => {
      const info = this.#fromWallet(raw, NWC_KIND.info);
      modern ||= info !== undefined && (tagValue(info, 'encryption') ?? '').split(' ').includes('nip44_v2');
    });
    const key = nip44.getConversationKey(this.#secret, this.#wallet);
    const text = JSON.stringify({ method, params });
    const now = unixNow();
    const tags = [
      ['p', this.#wallet],
      // A wallet that was offline must not pay long after the agent gave up.
      ['expiration', String(now + Math.ceil(this.#timeoutMs / 1000))],
      ...(modern ? [['encryption', 'nip44_v2']] : []),
    ];
    const content = modern ? nip44.encrypt(text, key) : nip04.encrypt(this.#secret, this.#wallet, text);
    const request = signEvent({ kind: NWC_KIND.request, created_at: now, tags, content }, this.#secret);

    let response: NostrEvent | undefined;
    await relay.subscribe([{ kinds: [NWC_KIND.response], authors, '#e': [request.id] }], (raw) => {
      const event = this.#fromWallet(raw, NWC_KIND.response);
      if (!event || tagValue(event, 'e') !== request.id) return;
      response = event;
      relay.close();
    });
    relay.publish(request).then(
      ({ accepted, message }) =>
        accepted || relay.close(new Error(`the relay refused the request: ${quote(message)}`)),
      () => {},
    );
    const reason = await relay.closed;
    if (!response) throw reason;
    const plain = modern
      ? nip44.decrypt(response.content, key)
      : nip04.decrypt(this.#secret, this.#wallet, response.content);
    const answer = answerSchema.safeParse(tryJson(plain));
    if (!answer.success) throw new Error("the wallet's answer is not as NIP-47 has it");
    return answer.data;
  }

  async #call(method: string, params: object): Promise<Answer> {
    const relay = new RelayConnection(this.#relay, this.#timeoutMs);
    const timer = setTimeout(
      () => relay.close(new Error('the wallet did not answer in time')),
      this.#timeoutMs,
    );
    try {
      return await this.#exchange(relay, method, params);
    } finally {
      clearTimeout(timer);
      relay.close();
    }
  }

  async pay(invoice: string): Promise<PaymentState> {
    const answer = await this.#call('pay_invoice', { invoice });
    const code = answer.error?.code ?? '';
    if (REFUSALS.test(code)) return { status: 'failed', reason: code };
    if (code) throw new Error(`the wallet answered ${quote(code)}`);
    return succeeded(answer) ?? { status: 'pending' };
  }

  async track(paymentHash: string): Promise<PaymentState> {
    const answer = await this.#call('lookup_invoice', { payment_hash: paymentHash });
    const { error, result } = answer;
    if (error?.code === 'NOT_FOUND') return { status: 'unknown' };
    if (error) throw new Error(`the wallet answered ${quote(error.code)}`);
    if (result?.state === 'failed' || result?.state === 'expired')
      return { status: 'failed', reason: result.state };
    return succeeded(answer) ?? { status: 'pending' };
  }
}
