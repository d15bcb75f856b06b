import { decrypt, encrypt } from 'nostr-tools/nip49';
import * as z from 'zod';
import { eventSchema } from '../../shared/nostr/event.ts';
import { publicKeyOf } from '../../shared/nostr/keys.ts';
import { hex32 } from '../../shared/values/schema.ts';
import { Failure } from '../failure.ts';
import { Format } from '../files.ts';

export const sealedSchema = z.object({ pubkey: hex32, ncryptsec: z.string().startsWith('ncryptsec1') });

/** It carries the identity that commits to it, so that it is enough to recover with. */
export const successorSchema = sealedSchema.extend({
  identity: eventSchema,
  relays: z.array(z.string()),
  gateways: z.array(z.string()),
});

export type Sealed = z.infer<typeof sealedSchema>;
export type Successor = z.infer<typeof successorSchema>;

export const KEY_FILE = new Format(1, sealedSchema);
export const SUCCESSOR_FILE = new Format(1, successorSchema);

/** NIP-49. */
export const seal = (secretKey: Uint8Array, passphrase: string): Sealed => ({
  pubkey: publicKeyOf(secretKey),
  ncryptsec: encrypt(secretKey, passphrase),
});

export function unseal(
  { pubkey, ncryptsec }: Sealed,
  passphrase: string,
  path: string,
  fix = 'Try again',
): Uint8Array {
  try {
    const secretKey = decrypt(ncryptsec, passphrase);
    if (publicKeyOf(secretKey) === pubkey) return secretKey;
  } catch {
    // The library's error may quote the encrypted key.
  }
  throw new Failure(`${path}: the passphrase is wrong, or the file is damaged. ${fix}.`);
}
