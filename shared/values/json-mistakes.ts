/** By how the text goes on where the parser stopped. */
const FIXES: readonly (readonly [RegExp, string])[] = [
  [/^$/, 'the text ends early; close each { with } and each [ with ]'],
  [/^(\/[/*]|#)/, 'remove the comment, since JSON has none'],
  [/^```/, 'remove the Markdown fence'],
  [/^['`\u2018\u2019\u201c-\u201e\u00ab]/, 'use straight double quotes, as in "name"'],
  [/^[\u00a0\u2000-\u200d\u202f\u2060\u3000\ufeff]/, 'replace this invisible character with a plain space'],
  [/^(True|False|None|TRUE|FALSE|NULL|undefined)\b/, 'write true, false or null, in lower case'],
  [/^,/, 'remove this comma, or put a value before it'],
];

/** By the parser's name for what it met. */
const FIXES_BY_ERROR: Readonly<Record<string, string>> = {
  CommaExpected: 'put a comma after the value before this, or close it with } or ]',
  ColonExpected: 'write a field as "name": value',
  PropertyNameExpected: 'write a field as "name": value',
  ValueExpected: 'write a field as "name": value',
  InvalidSymbol:
    'put names and text in double quotes, and write numbers plainly, as in "name": "text" or 0.5',
  InvalidNumberFormat: 'write a number plainly, as in 1000 or 0.5',
  UnexpectedEndOfNumber: 'write a number plainly, as in 1000 or 0.5',
  UnexpectedEndOfString: 'end the text with a straight " on the same line',
  InvalidEscapeCharacter: 'write a backslash as \\\\',
  InvalidUnicode: 'write a backslash as \\\\',
  InvalidCharacter: 'write a tab as \\t, and a line break as \\n',
  CloseBraceExpected: 'close the object with }',
  CloseBracketExpected: 'close the list with ]',
  EndOfFileExpected: 'the value has ended already; look for one } too many, or a missing {',
};

/** Where a syntax error is, and how to mend it. It never quotes the text, which may be secret. */
export function describeJsonMistake(text: string, offset: number, error: string): string {
  const at = (place: number, problem: string, fix: string | undefined): string => {
    const lines = text.slice(0, place).split(/\r\n?|\n/);
    const column = (lines.at(-1)?.length ?? 0) + 1;
    return `line ${lines.length}, column ${column}: not valid JSON (${problem})${fix ? `; ${fix}` : ''}`;
  };
  const [before, after] = [text.slice(0, offset).trimEnd(), text.slice(offset, offset + 16)];
  if (text.trim() === '') return at(0, 'it is empty', 'an object is written as { "name": value }');
  // The parser stops at the bracket, which is often lines below the comma.
  const isLastComma = before.endsWith(',') && /^[\]}]/.test(after);
  if (isLastComma) return at(before.length - 1, 'trailing comma', `remove the comma before ${after[0]}`);
  if (error === 'EndOfFileExpected' && /^,\s*$/.test(after)) return at(offset, 'trailing comma', 'remove it');
  const fix = FIXES.find(([pattern]) => pattern.test(after))?.[1] ?? FIXES_BY_ERROR[error];
  return at(offset, error.replace(/\B[A-Z]/g, ' $&').toLowerCase(), fix);
}
