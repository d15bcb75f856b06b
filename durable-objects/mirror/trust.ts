import { LRUCache } from 'lru-cache';
import type { View } from '../../shared/identity/view.ts';
import { type Trust, TrustNetwork } from '../../shared/trust/network.ts';
import type { Denial } from '../../shared/values/codes.ts';
import { fail, ok, type Result } from '../../shared/values/result.ts';
import { unixNow } from '../../shared/values/time.ts';
import type { Remote } from '../bindings.ts';
import type { MeterApi } from '../meter.ts';
import { BUSY, STALE, type TrustAnswer, type TrustQuestion } from './api.ts';
import type { Home } from './home.ts';
import type { Changes } from './intake.ts';
import { WAIT_MS } from './sync.ts';
import type { WorkingSet } from './working-set.ts';

/** Nodes and edges read between two chances for a revocation to come in. */
const SLICE = 500;
const MAX_NETWORKS = 32;
const MAX_NETWORK_SIZE = 500_000;

/** The trust graphs of one anchor, kept up to date as attestations arrive. */
export class TrustDesk implements Changes {
  readonly #home: Home;
  readonly #register: () => Remote<MeterApi>;
  readonly #networks = new LRUCache<string, TrustNetwork>({ max: MAX_NETWORKS, maxSize: MAX_NETWORK_SIZE });

  constructor(home: Home, register: () => Remote<MeterApi>) {
    this.#home = home;
    this.#register = register;
  }

  attestations(attester: string): void {
    const view = this.#home.view();
    for (const network of this.#networks.values()) network.touch(view, attester);
  }

  lineage(): void {
    this.#networks.clear();
  }

  /** Admissions are final, so the copy only ever needs the newer ones. */
  async #copyAdmissions(): Promise<void> {
    const { sql } = this.#home.store;
    for (;;) {
      const held =
        sql.exec<{ last: number | null }>('SELECT max(position) AS last FROM admitted').one().last ?? 0;
      const keys = await this.#register().admissions(held);
      if (keys.length === 0) return;
      sql.exec(
        'INSERT OR IGNORE INTO admitted SELECT ? + key + 1, value FROM json_each(?)',
        held,
        JSON.stringify(keys),
      );
    }
  }

  #isAdmitted({ lineages }: View, key: string): boolean {
    const query = 'SELECT 1 FROM admitted WHERE key IN (SELECT value FROM json_each(?))';
    return this.#home.store.sql.exec(query, JSON.stringify(lineages.lineage(key))).toArray().length > 0;
  }

  #network(anchor: string, capability: string): TrustNetwork {
    const held = this.#networks.get(capability);
    if (held && unixNow() < held.validUntil) return held;
    const network = new TrustNetwork(this.#home.view(), anchor, capability);
    network.update(this.#home.view(), 1);
    // Anyone can ask about a made-up capability, and its empty graph must not push out a real one.
    if (network.size > 1) this.#networks.set(capability, network, { size: 1 });
    return network;
  }

  async answer(
    { sync, trust: reach }: WorkingSet,
    question: TrustQuestion,
  ): Promise<Result<TrustAnswer, Denial>> {
    const { root } = this.#home;
    if (!root) throw new Error('A guest Mirror has no trust graph');
    const { keys, capability, admitted, paths, anonymous, ...settings } = question;
    const deadline = Date.now() + WAIT_MS;
    if (!(await sync.catchUp('trust', deadline))) return fail(STALE);
    if (admitted) await this.#copyAdmissions();

    const network = this.#network(root, capability);
    const trust: Trust[] = [];
    for (const key of keys) {
      if (anonymous && !(await this.#home.turnstile.pass())) return fail(BUSY);
      while (!network.update(this.#home.view(), SLICE)) {
        if (Date.now() > deadline) return fail(STALE);
        await scheduler.wait(0);
      }
      const view = this.#home.view();
      // A key that relays were never asked about may have been decommissioned.
      const admits = (latest: string): boolean => {
        const member = reach.get(latest);
        return (
          member !== undefined &&
          (member.synced || sync.isOffline) &&
          (!admitted || this.#isAdmitted(view, latest))
        );
      };
      const found = network.trustIn(view, key, { ...settings, admits });
      trust.push(paths ? found : { ...found, paths: [] });
    }
    if (
      this.#networks.peek(capability) === network &&
      this.#networks.info(capability)?.size !== network.size
    ) {
      this.#networks.delete(capability);
      this.#networks.set(capability, network, { size: Math.min(network.size, MAX_NETWORK_SIZE) });
    }
    return ok({ anchor: network.anchor, trust, validUntil: network.validUntil });
  }
}
