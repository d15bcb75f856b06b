import { statSync } from 'node:fs';
import type { Fact } from '../shared/events/facts.ts';
import { readEvents } from '../shared/events/read.ts';
import type { NostrEvent } from '../shared/nostr/event.ts';
import { decodeFile, isObject } from '../shared/values/json.ts';
import { BadInput, given } from './failure.ts';
import { readBytes, readJsonFile, writePrivate } from './files.ts';

const MAX_SEARCHED_BYTES = 16 * 1024 * 1024;

/** A list of events, one event, or an object with "events". */
export function readEventFile(path: string): Fact[] {
  const json = readJsonFile(path);
  const events = !isObject(json) ? json : 'sig' in json ? [json] : json.events;
  if (!Array.isArray(events))
    throw new BadInput(`${path}: it must hold a list of events, or an object with "events"`);
  return given(path, readEvents(events));
}

/** A slip of the hand in `--out` must not cost a key, a log or a paid credential. */
export function requireReplaceable(path: string): void {
  const there = statSync(path, { throwIfNoEntry: false });
  if (there?.isDirectory()) throw new BadInput(`${path}: this is a folder; name a file, such as chain.json.`);
  if (!there?.isFile()) return;
  const text = there.size <= MAX_SEARCHED_BYTES ? decodeFile(readBytes(path)) : undefined;
  if (!text || (text.ok && /(nsec|ncryptsec)1[a-z0-9]{50}|^\{\s*"version":/i.test(text.value)))
    throw new BadInput(`${path} holds a key or other data that must not be overwritten. Name another file.`);
}

export function writeEventFile(path: string, events: readonly NostrEvent[]): void {
  writePrivate(path, `${JSON.stringify({ events }, null, 2)}\n`);
}
