import { parseAddress } from '../nostr/address.ts';
import { KIND, type NostrEvent, tagValues } from '../nostr/event.ts';
import { HEX_32 } from '../values/encoding.ts';

/** A NIP-09 request. It has force over its own author's delegations and attestations only. */
export interface Deletion {
  readonly type: 'deletion';
  readonly event: NostrEvent;
  /** Event ids and addresses. */
  readonly targets: readonly string[];
}

export function parseDeletion(event: NostrEvent): Deletion {
  const addresses = tagValues(event, 'a').filter((text) => {
    const address = parseAddress(text);
    return (
      address?.pubkey === event.pubkey &&
      (address.kind === KIND.delegation || address.kind === KIND.attestation)
    );
  });
  const ids = tagValues(event, 'e').filter((id) => HEX_32.test(id));
  return { type: 'deletion', event, targets: [...new Set([...addresses, ...ids])] };
}
