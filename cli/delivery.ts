import { setTimeout as sleep } from 'node:timers/promises';
import type { EventReport } from '../shared/api/calls.ts';
import { GatewayError, postEvents } from '../shared/client/gateway.ts';
import type { NostrEvent } from '../shared/nostr/event.ts';
import { RelayConnection } from '../shared/relays/connection.ts';
import { IN_FLIGHT, offer, PUBLISH_TIMEOUT_MS } from '../shared/relays/publish.ts';
import { messageOf } from '../shared/values/result.ts';

/** `throttled`: the target wants a pause. `unanswered`: it is not there, or went away. `failed`: a fault of its own. */
type Status = 'accepted' | 'refused' | 'failed' | 'throttled' | 'unanswered';

export interface Receipt {
  readonly status: Status;
  readonly message: string;
}

/** One connection to a relay or gateway. */
export interface Channel {
  readonly batchSize: number;
  send(events: readonly NostrEvent[]): Promise<Receipt[]>;
  close(): void;
}

export interface Parcel {
  readonly event: NostrEvent;
  /** It is sent, and answered, before anything that is not. */
  readonly isEnding: boolean;
  /** The command waits for it, and tries it again. */
  readonly isAwaited: boolean;
}

/** After a round in which nothing was accepted, the next pause is taken. */
const PAUSES_SECONDS = [1, 2, 4, 8];
const MAX_PAUSED_SECONDS = 60;
/** With their chain, this many stay within the limits of one call. */
const GATEWAY_BATCH = 32;

/** NIP-01 has the prefix `rate-limited`, but relays also say it under others, and in notices. */
const THROTTLED = /rate[- ]?limit|slow down|too (fast|much)|too many (events|requests|messages)|try again/i;

/** `isWary` sends one event at a time, so that the few which a limit lets through are the first. */
export function relayChannel(url: string, isWary: boolean): Channel {
  const relay = new RelayConnection(url, PUBLISH_TIMEOUT_MS);
  const send = async (event: NostrEvent): Promise<Receipt> => {
    const { accepted, answered, message } = await offer(relay, event);
    if (accepted || !answered) return { status: accepted ? 'accepted' : 'unanswered', message };
    if (THROTTLED.test(message)) return { status: 'throttled', message };
    return { status: message.startsWith('error:') ? 'failed' : 'refused', message };
  };
  return {
    batchSize: isWary ? 1 : IN_FLIGHT,
    send: (events) => Promise.all(events.map(send)),
    close: () => relay.close(),
  };
}

/** A gateway keeps only what its operators reach, so `withChain` adds the chain above each event. */
export function gatewayChannel(
  url: string,
  withChain: (events: readonly NostrEvent[]) => NostrEvent[],
): Channel {
  let token = process.env.NOSTR_AGENT_TOKEN;
  const post = (events: NostrEvent[]): Promise<EventReport[]> =>
    postEvents({ url, token }, events).catch((error: unknown) => {
      if (!token || !(error instanceof GatewayError) || error.status !== 401) throw error;
      // The token may be another gateway's, and the route works without one.
      token = undefined;
      return post(events);
    });
  async function send(events: readonly NostrEvent[]): Promise<Receipt[]> {
    try {
      const reports = await post(withChain(events));
      return events.map(({ id }) => {
        const report = reports.find((one) => one.id === id);
        // A gateway that holds a newer version, or an earlier revocation, needs this one no more.
        const isDelivered = report?.accepted || report?.code === 'superseded';
        return { status: isDelivered ? 'accepted' : 'refused', message: report?.message ?? 'no report' };
      });
    } catch (error) {
      const http = (error instanceof GatewayError && error.status) || 0;
      const status = http === 429 || http >= 500 ? 'throttled' : http ? 'refused' : 'unanswered';
      return events.map(() => ({ status, message: messageOf(error) }));
    }
  }
  return { batchSize: GATEWAY_BATCH, send, close: () => {} };
}

/** Sends in order, until the target stops taking events. What was not sent gets the receipt that stopped it. */
async function sendRound(channel: Channel, parcels: readonly Parcel[]): Promise<Receipt[]> {
  const receipts: Receipt[] = [];
  let stop: Receipt | undefined;
  while (!stop && receipts.length < parcels.length) {
    const next = parcels.slice(receipts.length, receipts.length + channel.batchSize);
    const batch = next.filter(({ isEnding }) => isEnding === next[0]?.isEnding);
    const answers = await channel.send(batch.map(({ event }) => event));
    receipts.push(...answers);
    stop = answers.find(({ status }) => status === 'throttled' || status === 'unanswered');
  }
  channel.close();
  return parcels.map((_, at) => receipts[at] ?? stop!);
}

/** Gives one target its events, with back-off. Endings must come first in `parcels`. Resolves with each id's last receipt. */
export async function deliver(
  open: (isWary: boolean) => Channel,
  parcels: readonly Parcel[],
  pause: (seconds: number, why: string) => Promise<unknown> = (seconds) => sleep(seconds * 1000),
): Promise<Map<string, Receipt>> {
  const receipts = new Map<string, Receipt>();
  let left = [...parcels];
  for (let round = 0, idle = 0, paused = 0; left.length > 0; round++) {
    const answers = await sendRound(open(round > 0), left);
    for (const [at, { event }] of left.entries()) receipts.set(event.id, answers[at]!);
    left = left.filter((_, at) => !['accepted', 'refused'].includes(answers[at]!.status));
    const awaited = left.find(({ isAwaited }) => isAwaited);
    if (!awaited) break;

    const { status, message } = receipts.get(awaited.event.id)!;
    if (answers.some((answer) => answer.status === 'accepted')) idle = 0;
    // A target that is not there gets one more try, for an ending. The next command has another.
    else if (status === 'unanswered' && (idle > 0 || !awaited.isEnding)) break;
    const seconds = PAUSES_SECONDS[idle++];
    if (!seconds || (paused += seconds) > MAX_PAUSED_SECONDS) break;
    // The event at which a target falls silent may be the cause, so its equals go before it.
    if (status === 'unanswered' && round > 0) {
      const [first] = left;
      left.splice(
        left.findLastIndex(({ isEnding }) => isEnding === first?.isEnding),
        0,
        ...left.splice(0, 1),
      );
    }
    await pause(seconds, message);
  }
  return receipts;
}
