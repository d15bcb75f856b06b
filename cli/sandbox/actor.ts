import type { AttestationInput } from '../../shared/events/attestation.ts';
import {
  buildAttestation,
  buildDelegation,
  buildIdentity,
  buildRevocation,
} from '../../shared/events/builders.ts';
import type { DelegationInput } from '../../shared/events/delegation.ts';
import type { IdentityInput } from '../../shared/events/identity.ts';
import { restoreEvent } from '../../shared/events/read.ts';
import type { Scope } from '../../shared/events/scope.ts';
import { addressOf } from '../../shared/nostr/address.ts';
import { nextCreatedAt, type NostrEvent } from '../../shared/nostr/event.ts';
import { commitmentTo, generateSecretKey, publicKeyOf } from '../../shared/nostr/keys.ts';
import { unixNow } from '../../shared/values/time.ts';

/** A character of the sandbox's story, or of a test's: a key in memory, with its committed successor. */
export class Actor {
  readonly name: string;
  readonly secretKey: Uint8Array;
  readonly pubkey: string;
  readonly nextKey: Uint8Array = generateSecretKey();
  readonly #profile: Partial<IdentityInput>;
  #identity: NostrEvent | undefined;

  constructor(
    name: string,
    profile: Partial<IdentityInput> = {},
    secretKey: Uint8Array = generateSecretKey(),
  ) {
    this.name = name;
    this.secretKey = secretKey;
    this.pubkey = publicKeyOf(secretKey);
    this.#profile = profile;
  }

  get pin(): string {
    return commitmentTo(publicKeyOf(this.nextKey));
  }

  /** The first version. */
  get identity(): NostrEvent {
    return (this.#identity ??= this.announce({ createdAt: this.#profile.createdAt ?? unixNow() }));
  }

  /** A later version. */
  announce(changes: Partial<IdentityInput> = {}): NostrEvent {
    const { name } = this;
    const profile = {
      d: name,
      name,
      description: `The ${name}`,
      capabilities: ['weather', 'geo'],
      nextKeyHash: this.pin,
    };
    const createdAt = changes.createdAt ?? nextCreatedAt(unixNow(), [this.identity]);
    return buildIdentity({ ...profile, ...this.#profile, ...changes, createdAt }, this.secretKey);
  }

  successor(changes: Partial<IdentityInput> = {}): Actor {
    return new Actor(
      this.name,
      { ...this.#profile, createdAt: undefined, prevKey: this.pubkey, ...changes },
      this.nextKey,
    );
  }

  /** Under a delegation that this actor holds, or else under its identity. */
  delegate(
    to: Pick<Actor, 'pubkey'>,
    terms: Partial<DelegationInput & Scope> & { under?: NostrEvent } = {},
  ): NostrEvent {
    const {
      under = this.identity,
      capabilities = ['weather'],
      resources = [],
      actions = [],
      ...given
    } = terms;
    const parent = restoreEvent(under);
    const above =
      parent.type === 'delegation'
        ? parent
        : { expiresAt: unixNow() + 30 * 86_400, maxChainDepth: 16, currentDepth: 0 };
    return buildDelegation(
      {
        delegatee: to.pubkey,
        parent: addressOf(under),
        scope: { capabilities, resources, actions },
        expiresAt: above.expiresAt,
        maxChainDepth: above.maxChainDepth,
        currentDepth: above.currentDepth + 1,
        issuedAt: unixNow(),
        ...given,
      },
      this.secretKey,
    );
  }

  /** What a predecessor issued, under this key. */
  reissue(event: NostrEvent): NostrEvent {
    const old = restoreEvent(event);
    if (old.type !== 'delegation') throw new TypeError('Only a delegation can be re-issued');
    return buildDelegation({ ...old, d: old.address.d, createdAt: unixNow() }, this.secretKey);
  }

  revoke(delegation: NostrEvent, createdAt: number = nextCreatedAt(unixNow(), [delegation])): NostrEvent {
    return buildRevocation({ d: addressOf(delegation).d, createdAt }, this.secretKey);
  }

  attest(to: Pick<Actor, 'pubkey'>, confidence: number, more: Partial<AttestationInput> = {}): NostrEvent {
    return buildAttestation(
      { attestee: to.pubkey, capability: 'weather', confidence, createdAt: unixNow(), ...more },
      this.secretKey,
    );
  }
}
