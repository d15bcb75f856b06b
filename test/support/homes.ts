import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { encrypt } from 'nostr-tools/nip49';
import { expect } from 'vitest';
import { type NostrEvent, publicKeyOf, unixNow, verifyChain } from '../../shared/index.ts';
import { machine, PASSPHRASE } from './cli.ts';
import { scriptedRelay } from './scripted-relay.ts';
import { type Actor, NEED } from './story.ts';

export const readJson = (path: string) => JSON.parse(readFileSync(path, 'utf8'));

export const failure = (code: number, text: string) => ({ code, stderr: expect.stringContaining(text) });

/** With the least scrypt work, so that tests stay quick. */
export const sealed = (secretKey: Uint8Array, passphrase = PASSPHRASE) => ({
  pubkey: publicKeyOf(secretKey),
  ncryptsec: encrypt(secretKey, passphrase, 1),
});

/** A machine that holds this actor's identity, with events that every target has taken. */
export function machineOf(actor: Actor, events: NostrEvent[] = [], log: Record<string, unknown> = {}) {
  const cli = machine();
  const { relays = [], gateways = [] } = log as Record<string, string[]>;
  const owed = Object.fromEntries([...relays, ...gateways].map((url) => [url, []]));
  const signed = [actor.identity, ...events];
  const files = {
    [`identities/${actor.name}/key.json`]: sealed(actor.secretKey),
    [`identities/${actor.name}/log.json`]: {
      relays,
      gateways,
      signed,
      unpublished: [],
      held: [],
      owed,
      imported: [],
      ...log,
    },
    [`successors/${actor.name}.json`]: {
      ...sealed(actor.nextKey),
      identity: actor.identity,
      relays,
      gateways,
    },
  };
  for (const [path, content] of Object.entries(files)) {
    mkdirSync(dirname(cli.path(path)), { recursive: true });
    writeFileSync(cli.path(path), JSON.stringify({ version: 1, ...content }, null, 2));
  }
  return cli;
}

/** What a service that reads only this relay decides. */
export const codeAt = (relay, operator: { pubkey: string }, agent: { pubkey: string }, later = 0) =>
  verifyChain(
    { events: relay.repository.find({}), agent: agent.pubkey, operators: [operator.pubkey], need: NEED },
    unixNow() + later,
  ).code;

/** A relay that takes an event unless `mood` gives a refusal, or "hang up". */
export async function moodyRelay(mood: (event: NostrEvent, socket: object) => string | undefined) {
  const taken: NostrEvent[] = [];
  const { url } = await scriptedRelay(({ serve }) => serve([]), {
    onOther([type, event], socket) {
      if (type !== 'EVENT') return;
      const refusal = mood(event, socket);
      if (refusal === 'hang up') return socket.close();
      if (!refusal) taken.push(event);
      socket.send(JSON.stringify(['OK', event.id, !refusal, refusal ?? '']));
    },
  });
  return { url, taken };
}
