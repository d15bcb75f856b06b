import { printParseErrorCode, visit } from 'jsonc-parser';
import { describeJsonMistake } from './json-mistakes.ts';
import { MAX_JSON_DEPTH } from './limits.ts';
import { fail, messageOf, ok, type Result } from './result.ts';
import { quote } from './text.ts';

/** JSON that every parser reads alike: no repeated key, and of bounded depth. An error names its line. */
export function parseStrictJson(text: string): Result<unknown> {
  const open: Set<string>[] = [];
  const stop = (line: number, column: number, problem: string): never => {
    throw new Error(`line ${line + 1}, column ${column + 1}: ${problem}`);
  };
  const enter = (_offset: number, _length: number, line: number, column: number): void => {
    if (open.push(new Set()) > MAX_JSON_DEPTH) stop(line, column, `nested deeper than ${MAX_JSON_DEPTH}`);
  };
  const leave = (): void => void open.pop();
  try {
    visit(
      text,
      {
        onObjectBegin: enter,
        onArrayBegin: enter,
        onObjectEnd: leave,
        onArrayEnd: leave,
        onObjectProperty(name, _offset, _length, line, column) {
          if (open.at(-1)?.has(name)) stop(line, column, `the key ${quote(name)} appears twice`);
          open.at(-1)?.add(name);
        },
        onError(code, offset) {
          throw new Error(describeJsonMistake(text, offset, printParseErrorCode(code)));
        },
      },
      { disallowComments: true },
    );
  } catch (error) {
    return fail(messageOf(error));
  }
  try {
    return ok(JSON.parse(text));
  } catch {
    return fail('not valid JSON');
  }
}

function encodingOf([first, second]: Uint8Array): string {
  // Without a byte-order mark, UTF-16 shows in the zero half of the first (ASCII) character.
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return 'utf-16le';
  if ((first === 0xfe && second === 0xff) || first === 0) return 'utf-16be';
  return 'utf-8';
}

/** The text of a file as editors and shells save it: UTF-8 or UTF-16, with or without a byte-order mark. */
export function decodeFile(bytes: Uint8Array): Result<string> {
  const encoding = encodingOf(bytes);
  try {
    return ok(new TextDecoder(encoding, { fatal: true }).decode(bytes));
  } catch {
    const [readable = ''] = new TextDecoder(encoding).decode(bytes).split('\ufffd', 1);
    return fail(`line ${readable.split('\n').length}: not valid ${encoding.toUpperCase()}; save it as UTF-8`);
  }
}

export function parseJsonFile(bytes: Uint8Array): Result<unknown> {
  const text = decodeFile(bytes);
  return text.ok ? parseStrictJson(text.value) : text;
}
