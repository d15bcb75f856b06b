import { secp256k1 } from '@noble/curves/secp256k1.js';
import { concatBytes, hexToBytes, randomBytes } from '@noble/hashes/utils.js';
import { bech32 } from '@scure/base';
import { type Network, NETWORKS } from '../../shared/l402/invoice.ts';
import { utf8 } from '../../shared/values/encoding.ts';

export interface InvoiceTerms {
  /** Without it, the payer chooses. */
  readonly sats?: number;
  readonly paymentHash: string;
  readonly memo: string;
  readonly createdAt: number;
  readonly expirySeconds: number;
  readonly network: Network;
}

const FIELD = { paymentHash: 1, features: 5, expiry: 6, description: 13, secret: 16 };
/** Bits 8 and 14: variable-length onions and a payment secret, both required. */
const FEATURES = 2 ** 8 + 2 ** 14;

const digits = (value: number, length = 0): number[] =>
  Array.from(value.toString(32).padStart(length, '0'), (digit) => parseInt(digit, 32));

const field = (type: number, words: readonly number[]): number[] => [
  type,
  ...digits(words.length, 2),
  ...words,
];

function paddedBytes(words: readonly number[]): Uint8Array {
  const bits = words.map((word) => word.toString(2).padStart(5, '0')).join('');
  return Uint8Array.from(bits.match(/.{1,8}/g) ?? [], (byte) => parseInt(byte.padEnd(8, '0'), 2));
}

/** A signed BOLT11 invoice, for the stand-in only. The libraries that write these need native or retired packages. */
export function standInInvoice(terms: InvoiceTerms, nodeKey: Uint8Array): string {
  const prefix = `ln${NETWORKS[terms.network]}${terms.sats ? `${terms.sats * 10}n` : ''}`;
  const words = [
    ...digits(terms.createdAt, 7),
    ...field(FIELD.paymentHash, bech32.toWords(hexToBytes(terms.paymentHash))),
    ...field(FIELD.secret, bech32.toWords(randomBytes(32))),
    ...field(FIELD.description, bech32.toWords(utf8(terms.memo))),
    ...field(FIELD.expiry, digits(terms.expirySeconds)),
    ...field(FIELD.features, digits(FEATURES)),
  ];
  const signed = secp256k1.sign(concatBytes(utf8(prefix), paddedBytes(words)), nodeKey, {
    format: 'recovered',
  });
  // Noble puts the recovery id first, and BOLT11 last.
  return bech32.encode(
    prefix,
    [...words, ...bech32.toWords(concatBytes(signed.slice(1), signed.slice(0, 1)))],
    false,
  );
}
