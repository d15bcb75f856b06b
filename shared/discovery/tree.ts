import * as z from 'zod';
import { checkChain } from '../delegation/chain.ts';
import { resolveDelegation } from '../delegation/resolve.ts';
import type { Delegation } from '../events/delegation.ts';
import { INDEX, only } from '../events/facts.ts';
import { scopeSchema } from '../events/scope.ts';
import type { View } from '../identity/view.ts';
import { formatAddress } from '../nostr/address.ts';
import { KIND } from '../nostr/event.ts';
import { MAX_HOPS } from '../values/limits.ts';
import { currentIdentity } from './agents.ts';

const branchSchema = z.object({
  depth: z.int().describe('1 at the top. A delegation follows its parent, one deeper'),
  id: z.string(),
  d: z.string(),
  delegator: z.string(),
  delegatee: z.string(),
  name: z.string().optional().describe("From the delegatee's identity"),
  rotatedTo: z.string().optional().describe("The delegatee's latest key, where it has rotated"),
  scope: scopeSchema,
  expiresAt: z.number(),
  status: z.string().describe('"active", or the code with which its chain fails'),
  message: z.string().optional(),
});

export const treeSchema = z.object({ delegations: z.array(branchSchema), truncated: z.boolean() });

export type Branch = z.infer<typeof branchSchema>;
export type Tree = z.infer<typeof treeSchema>;

export const MAX_TREE_SIZE = 500;

/** What a key has delegated, and what its delegatees have passed on, depth first. */
export function delegationTree(view: View, root: string): Tree {
  const { facts, lineages, clock } = view;
  const delegations: Branch[] = [];
  const shown = new Set<string>();
  let truncated = false;

  const current = (address: Delegation['address']): Delegation | undefined =>
    resolveDelegation(view, address).delegation;
  const issuedBy = (key: string): Delegation[] =>
    only(
      'delegation',
      lineages.lineage(key).flatMap((one) => facts.at(INDEX.delegationsBy(one))),
    )
      .flatMap(({ address }) => current(address) ?? [])
      .sort((a, b) => a.issuedAt - b.issuedAt);

  function describe(delegation: Delegation, depth: number): Branch {
    const { event, address, delegatee, expiresAt } = delegation;
    const { denial, ceilings } = checkChain(view, address, undefined);
    const latest = lineages.latest(delegatee);
    return {
      depth,
      id: event.id,
      d: address.d,
      delegator: event.pubkey,
      delegatee,
      name: currentIdentity(view, delegatee)?.name,
      rotatedTo: latest === delegatee ? undefined : latest,
      scope: (denial ? undefined : ceilings.at(-1)?.scope) ?? delegation.scope,
      expiresAt,
      status: denial?.code ?? lineages.ended(latest, clock) ?? 'active',
      message: denial?.message,
    };
  }

  function visit(delegation: Delegation, depth: number): void {
    const address = formatAddress(delegation.address);
    if (shown.has(address) || depth > MAX_HOPS) return;
    truncated ||= shown.size === MAX_TREE_SIZE;
    if (truncated) return;
    shown.add(address);
    delegations.push(describe(delegation, depth));
    for (const child of issuedBy(delegation.delegatee)) {
      const parent = child.parent.kind === KIND.delegation ? current(child.parent) : undefined;
      if (parent?.event.id === delegation.event.id) visit(child, depth + 1);
    }
  }

  for (const delegation of issuedBy(root)) visit(delegation, 1);
  return { delegations, truncated };
}
