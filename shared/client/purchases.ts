import { LRUCache } from 'lru-cache';
import * as z from 'zod';
import { isObject, tryJson } from '../values/json.ts';
import { hex32 } from '../values/schema.ts';

/** Keeps text by origin. A `Map` is one. The text holds preimages, so keep it private, and to one lineage. */
export interface CredentialStore {
  get(origin: string): Promise<string | null | undefined> | string | null | undefined;
  set(origin: string, text: string): unknown;
}

const purchaseSchema = z.object({
  /** What it opens. A new purchase replaces the one with the same scope. */
  scope: z.string(),
  /** `METHOD PATH`, as in a policy. */
  route: z.string(),
  tool: z.string().optional(),
  expiresAt: z.number().optional(),
  counted: z.boolean(),
  macaroon: z.string(),
  invoice: z.string(),
  /** Absent while the payment's fate is open. */
  preimage: hex32.optional(),
});

export type Purchase = z.infer<typeof purchaseSchema>;

const VERSION = 1;
const storedSchema = z.object({ version: z.literal(VERSION), purchases: z.array(purchaseSchema) });

const MAX_PER_ORIGIN = 128;

export const memoryStore = (): CredentialStore => new LRUCache<string, string>({ max: 1000 });

export class Purchases {
  readonly #store: CredentialStore;
  #writing: Promise<unknown> = Promise.resolve();

  constructor(store: CredentialStore) {
    this.#store = store;
  }

  async at(origin: string): Promise<Purchase[]> {
    const text = await this.#store.get(origin);
    if (!text) return [];
    const json = tryJson(text);
    const stored = storedSchema.safeParse(json);
    if (stored.success) return stored.data.purchases;
    // To start afresh could pay again for a payment that is still open.
    const why = isObject(json) && json.version !== VERSION ? 'from a newer release' : 'damaged';
    throw new Error(
      `The stored credentials for ${origin} are ${why}; upgrade, or remove them from the store.`,
    );
  }

  /** Without a purchase, it empties the scope. */
  put(origin: string, scope: string, purchase: Purchase | undefined): Promise<void> {
    const write = async (): Promise<void> => {
      const purchases = (await this.at(origin)).filter((held) => held.scope !== scope);
      if (purchase) purchases.push(purchase);
      if (purchases.length > MAX_PER_ORIGIN)
        purchases.splice(
          Math.max(
            0,
            purchases.findIndex(({ preimage }) => preimage),
          ),
          1,
        );
      await this.#store.set(origin, JSON.stringify({ version: VERSION, purchases }));
    };
    const written = this.#writing.then(write);
    this.#writing = written.catch(() => {});
    return written;
  }
}
