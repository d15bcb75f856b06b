import * as z from 'zod';
import { parsedBy, typedHash } from '../values/schema.ts';
import { parsePublicKey } from './keys.ts';

export const typedKey = parsedBy(parsePublicKey).describe('A public key, as hex or npub');

export const pinsSchema = z
  .record(z.string(), typedHash)
  .transform((typed, context) => {
    const pins: Record<string, string> = {};
    for (const [index, [name, hash]] of Object.entries(typed).entries()) {
      const key = parsePublicKey(name);
      if (key.ok && (pins[key.value] ??= hash) === hash) continue;
      const problem = key.ok ? 'this key is pinned twice, to different hashes' : key.error;
      context.addIssue({ code: 'custom', message: `entry ${index + 1}: ${problem}` });
    }
    return pins;
  })
  .describe('The next_key_hash of a key, whatever its events say');
