import { MirrorLogic } from '../../durable-objects/mirror/logic.ts';
import type { Policy } from '../../shared/policy/policy.ts';
import type { Chance } from './chance.ts';
import type { VirtualClock } from './clock.ts';
import { Disk } from './disk.ts';
import type { StandInRelay } from './relay.ts';
import { verifyStandIn } from './signing.ts';

export class Evicted extends Error {}

/** One life of a Mirror, from waking to eviction. */
interface Life {
  logic?: MirrorLogic;
  isOver: boolean;
  /** Its timers, sockets and callers. */
  ends: Set<() => void>;
}

interface Stored {
  disk: Disk;
  life?: Life;
  cancelAlarm?: () => void;
}

/** A stand-in for the Durable Object runtime. It runs the Mirror's real logic. */
export class Objects {
  policy: Policy;
  /** Evictions and crashes so far. */
  deaths = 0;
  isUnreachable = (_name: string) => false;
  readonly stored = new Map<string, Stored>();
  readonly #clock: VirtualClock;
  readonly #relays: StandInRelay[];
  readonly #chance: Chance;

  constructor(policy: Policy, clock: VirtualClock, relays: StandInRelay[], chance: Chance) {
    this.policy = policy;
    this.#clock = clock;
    this.#relays = relays;
    this.#chance = chance;
    clock.afterTask = () => {
      for (const stored of this.stored.values()) if (stored.disk.hasCrashed) this.#end(stored);
    };
  }

  storedAs(name: string): Stored {
    if (!this.stored.has(name)) this.stored.set(name, { disk: Disk.open() });
    return this.stored.get(name)!;
  }

  #end(stored: Stored): void {
    const { life } = stored;
    stored.life = undefined;
    stored.disk.recover();
    if (!life) return;
    this.deaths++;
    life.isOver = true;
    for (const end of life.ends) end();
  }

  evictAll(): void {
    for (const stored of this.stored.values()) this.#end(stored);
  }

  close(): void {
    this.evictAll();
    for (const { disk } of this.stored.values()) disk.close();
  }

  #wake(name: string, byAlarm = false): Life {
    const stored = this.storedAs(name);
    if (stored.life) return stored.life;
    const clock = this.#clock;
    const life: Life = (stored.life = { isOver: false, ends: new Set() });
    const isAlive = () => !life.isOver && !stored.disk.hasCrashed;
    const host = {
      policy: this.policy,
      storage: stored.disk,
      random: this.#chance.random,
      verify: verifyStandIn,
      now: () => clock.now,
      after(ms, run) {
        return clock.after(ms, () => isAlive() && run());
      },
      connect: (url) => {
        const { socket, abandon } = this.#relays.find((relay) => relay.url === url)!.connect(isAlive);
        life.ends.add(abandon);
        return socket;
      },
      setAlarm: (atMs) => {
        if (!isAlive()) return;
        stored.cancelAlarm?.();
        stored.cancelAlarm = clock.after(atMs - clock.now, () => this.#wake(name, true).logic!.alarm());
      },
      reset() {},
      mirror: (other) => this.mirror(other, isAlive),
      admissions: async () => [],
    };
    life.logic = new MirrorLogic(host as never, byAlarm ? undefined : name);
    return life;
  }

  /** Calls take a millisecond each way. One that an eviction cuts off fails. */
  mirror(name: string, isCallerAlive = () => true) {
    const clock = this.#clock;
    const call = (method, values) =>
      new Promise((resolve, reject) => {
        if (!isCallerAlive()) return;
        const reply = (settle, value) => clock.after(1, () => isCallerAlive() && settle(value));
        clock.after(1, () => {
          if (this.isUnreachable(name)) return reply(reject, new Evicted());
          const life = this.#wake(name);
          const cutOff = () => reply(reject, new Evicted());
          life.ends.add(cutOff);
          const answer = (settle) => (value) => {
            if (life.isOver || this.storedAs(name).disk.hasCrashed) return;
            life.ends.delete(cutOff);
            reply(settle, value);
          };
          life.logic![method](...values).then(answer(resolve), answer(reject));
        });
      });
    return new Proxy(
      {},
      {
        get:
          (_, method) =>
          (...values) =>
            call(method, values),
      },
    ) as MirrorLogic;
  }
}
