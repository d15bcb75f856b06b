import { fromUtf8 } from '../values/encoding.ts';
import type { Section } from './macaroon.ts';

/** What a payment buys. */
export interface Offer {
  readonly service: string;
  /** `METHOD PATH`, as the policy writes them. */
  readonly route: string;
  readonly tool?: string;
  readonly capability: string;
  readonly sats: number;
}

/** The request that a credential is shown for. */
export interface Use extends Offer {
  readonly now: number;
  /** The keys that the caller acts for. None for an anonymous caller. */
  readonly actsFor: readonly string[];
}

const OPERATORS = {
  service: ' = ',
  route: ' = ',
  tool: ' = ',
  capabilities: ' ⊆ ',
  expires_at: ' < ',
  request_count: ' ≤ ',
  max_amount_sat: ' ≤ ',
  agent_pubkey: ' = ',
  preimage: '=',
} as const;

export type CaveatName = keyof typeof OPERATORS;

export interface Caveat {
  readonly name: CaveatName;
  readonly value: string;
}

const NAMES = Object.keys(OPERATORS) as CaveatName[];

export const caveat = (name: CaveatName, value: string | number): string =>
  `${name}${OPERATORS[name]}${value}`;

/** Gives undefined for an unknown or third-party caveat, which never holds. */
export function readCaveat({ identifier, verificationId }: Section): Caveat | undefined {
  const text = verificationId ? '' : (fromUtf8(identifier) ?? '');
  const name = NAMES.find((known) => text.startsWith(known + OPERATORS[known]));
  return name && { name, value: text.slice(name.length + OPERATORS[name].length) };
}

export const caveatsFor = (offer: Offer, expiresAt: number, requests: number | undefined): string[] => [
  caveat('service', offer.service),
  caveat('route', offer.route),
  ...(offer.tool === undefined ? [] : [caveat('tool', offer.tool)]),
  caveat('capabilities', offer.capability),
  caveat('max_amount_sat', offer.sats),
  caveat('expires_at', expiresAt),
  ...(requests === undefined ? [] : [caveat('request_count', requests)]),
];

/** NaN for anything but digits, and no comparison with NaN holds. */
const numberIn = (value: string): number => (/^\d{1,15}$/.test(value) ? Number(value) : NaN);

export const numbersOf = (caveats: readonly (Caveat | undefined)[], name: CaveatName): number[] =>
  caveats.flatMap((one) => (one?.name === name ? [numberIn(one.value)] : []));

/** What the caveats of Lightning Labs' proxy Aperture say. Only a client reads them: here they never hold. */
export function apertureTerms(caveats: readonly Section[]): { services?: string; expiries: number[] } {
  const values = (pattern: RegExp): string[] =>
    caveats.flatMap(({ identifier }) => pattern.exec(fromUtf8(identifier) ?? '')?.[1] ?? []);
  return { services: values(/^services=(.*)$/)[0], expiries: values(/_valid_until=(\d{1,15})$/).map(Number) };
}

/** Why a caveat does not hold, if it does not. It never repeats the caveat, which may hold the preimage. */
export function objection(one: Caveat | undefined, use: Use, preimage: string): string | undefined {
  if (!one) return 'has a caveat that this service does not know';
  const { name, value } = one;
  const unless = (holds: boolean, problem: string): string | undefined => (holds ? undefined : problem);
  switch (name) {
    case 'service':
      return unless(value === use.service, 'is for another service');
    case 'route':
      return unless(value === use.route, 'is for another route');
    case 'tool':
      return unless(value === use.tool, 'is for another tool');
    case 'capabilities':
      return unless(
        value.split(',').some((listed) => listed.trim() === use.capability),
        'is for other capabilities',
      );
    case 'expires_at':
      return unless(use.now < numberIn(value), 'has expired');
    // The count itself is the Meter's to check, last of all.
    case 'request_count':
      return unless(numberIn(value) > 0, 'allows no requests');
    case 'max_amount_sat':
      return unless(use.sats <= numberIn(value), "is for less than this route's price");
    case 'agent_pubkey':
      return unless(use.actsFor.includes(value.toLowerCase()), 'is limited to another key');
    case 'preimage':
      return unless(value.toLowerCase() === preimage, 'names another preimage');
  }
}
