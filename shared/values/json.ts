// Kept in a file of their own, so that a bundle which reads no file or MCP body leaves their parser out.
export { decodeFile, parseJsonFile, parseStrictJson } from './strict-json.ts';

/** The parser's own error quotes its input, which may be secret, so this gives undefined instead. */
export function tryJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

export const isObject = (value: unknown): value is Record<string, unknown> =>
  typeof value === 'object' && value !== null && !Array.isArray(value);
