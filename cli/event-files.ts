import type { Fact } from '../shared/events/facts.ts';
import { readEvents } from '../shared/events/read.ts';
import type { NostrEvent } from '../shared/nostr/event.ts';
import { isObject } from '../shared/values/json.ts';
import { BadInput, given } from './failure.ts';
import { readJsonFile, writePrivate } from './files.ts';

/** A list of events, one event, or an object with "events". */
export function readEventFile(path: string): Fact[] {
  const json = readJsonFile(path);
  const events = !isObject(json) ? json : 'sig' in json ? [json] : json.events;
  if (!Array.isArray(events))
    throw new BadInput(`${path}: it must hold a list of events, or an object with "events"`);
  return given(path, readEvents(events));
}

export function writeEventFile(path: string, events: readonly NostrEvent[]): void {
  writePrivate(path, `${JSON.stringify({ events }, null, 2)}\n`);
}
