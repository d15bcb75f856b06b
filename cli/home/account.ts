import { join } from 'node:path';
import * as z from 'zod';
import type { Identity } from '../../shared/events/identity.ts';
import { eventSchema } from '../../shared/nostr/event.ts';
import { hex32 } from '../../shared/values/schema.ts';
import { Failure } from '../failure.ts';
import { Format } from '../files.ts';
import { KEY_FILE, sealedSchema, successorSchema, unseal } from './key-file.ts';
import { Log } from './log.ts';
import { passphrase } from './passphrase.ts';

const journalSchema = z.object({
  oldKey: hex32,
  events: z.array(eventSchema),
  /** Gone once both keys are in their own files. */
  keys: z.object({ active: sealedSchema, successor: successorSchema, successorPath: z.string() }).optional(),
});

export type Journal = z.infer<typeof journalSchema>;

export const JOURNAL_FILE = new Format(1, journalSchema);

export interface Signer {
  readonly secretKey: Uint8Array;
  readonly identity: Identity;
}

/** One identity's folder: its key, its signing log, and a rotation that is under way. */
export class Account {
  readonly name: string;
  readonly keyPath: string;
  readonly journalPath: string;
  readonly log: Log;

  constructor(name: string, dir: string) {
    this.name = name;
    this.keyPath = join(dir, 'key.json');
    this.journalPath = join(dir, 'rotation.json');
    this.log = new Log(join(dir, 'log.json'));
  }

  get pubkey(): string | undefined {
    return (
      KEY_FILE.read(this.keyPath)?.pubkey ??
      this.log.all('identity').findLast(({ status }) => status === 'active')?.event.pubkey
    );
  }

  get identity(): Identity {
    const identity = this.log.identityOf(this.pubkey ?? '');
    if (!identity)
      throw new Failure(
        `The signing log of ${this.name} is missing. Restore it, or run "nostr-agent rotate --as ${this.name}".`,
      );
    return identity;
  }

  async unlock(): Promise<Signer> {
    const rotate = `"nostr-agent rotate --as ${this.name}"`;
    if (JOURNAL_FILE.read(this.journalPath)?.keys)
      throw new Failure(`A rotation was interrupted. Run ${rotate} to finish it.`);
    const sealed = KEY_FILE.read(this.keyPath);
    if (!sealed)
      throw new Failure(
        `${this.keyPath} is missing. Restore it, or run ${rotate} to go on with the successor key.`,
      );
    const { identity } = this;
    if (identity.status === 'decommissioned') {
      throw new Failure(
        `The key of ${this.name} is decommissioned. Run ${rotate} to go on with the successor key.`,
      );
    }
    return { secretKey: unseal(sealed, await passphrase(), this.keyPath), identity };
  }
}
