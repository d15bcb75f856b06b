import * as z from 'zod';
import { HEX_32 } from './encoding.ts';
import { fail, ok, type Result } from './result.ts';
import { quote } from './text.ts';

export const label = z.string().regex(/^[a-z0-9-]{1,64}$/, 'use 1 to 64 of a-z, 0-9 and "-"');
export const hex32 = z.string().regex(HEX_32, 'use 64 lowercase hex digits');
export const wholeNumber = z.int().min(0);

/** Counts characters, not UTF-16 units, as writers in other languages do. */
export const text = (min: number, max: number): z.ZodString =>
  z.string().regex(new RegExp(`^[^]{${min},${max}}$`, 'u'), `use ${min} to ${max} characters`);

/** A string that `parse` turns into a value, or refuses in its own words. */
export function parsedBy<T>(parse: (input: string) => Result<T>): z.ZodType<T, string> {
  return z.string().transform((input, context) => {
    const parsed = parse(input);
    if (parsed.ok) return parsed.value;
    context.addIssue({ code: 'custom', message: parsed.error });
    return z.NEVER;
  });
}

export const typedHash = z
  .string()
  .trim()
  .regex(/^[0-9a-fA-F]{64}$/, 'use 64 hex digits')
  .toLowerCase();

function pathOf(path: readonly PropertyKey[]): string {
  const steps = path.map((step) => {
    if (typeof step === 'number') return `[${step}]`;
    // A name as long as a key could be a secret one, pasted in the wrong place.
    if (String(step).length > 60) return '[...]';
    return /^[\w$-]+$/.test(String(step)) ? `.${String(step)}` : `[${quote(String(step))}]`;
  });
  return steps.join('').replace(/^\./, '');
}

type Path = readonly PropertyKey[];

/** Words to add to a problem with one field: how to write it. */
export type Advice = (path: Path, problem: 'unknown' | 'shape') => string | undefined;

function explain(issue: z.core.$ZodIssue, input: unknown, advise?: Advice, above: Path = []): string {
  const path = [...above, ...issue.path];
  const at = (problem: string, advice?: string): string =>
    `${path.length > 0 ? `${pathOf(path)}: ` : ''}${problem}${advice ? `; ${advice}` : ''}`;
  if (issue.code === 'unrecognized_keys') {
    const fields = issue.keys.slice(0, 5).map((name) => [...path, name]);
    const advice = new Set(fields.flatMap((field) => advise?.(field, 'unknown') ?? []));
    const problem = `${fields.map(pathOf).join(', ')}: unknown field; correct its spelling or remove it`;
    return advice.size > 0 ? `${problem} (${[...advice].join('; ')})` : problem;
  }
  const value = path.reduce<unknown>((parent, step) => Reflect.get(Object(parent), step), input);
  if (value === undefined && issue.code !== 'custom')
    return at('required, but missing', advise?.(path, 'shape'));
  if (issue.code === 'invalid_key') return at(issue.issues[0]?.message ?? issue.message);
  if (issue.code === 'invalid_value')
    return at(`use one of ${issue.values.map((one) => quote(String(one))).join(', ')}`);
  const closest = issue.code === 'invalid_union' && issue.errors.flat().find((one) => one.path.length > 0);
  if (closest) return explain(closest, input, advise, path);
  const saysHow = issue.code === 'custom' || issue.code === 'invalid_format';
  return at(issue.message.replace(/^Invalid input: /, ''), saysHow ? undefined : advise?.(path, 'shape'));
}

/** Checks a value. The error names each wrong field (five at most), and never repeats a value. */
export function check<T>(schema: z.ZodType<T>, input: unknown, advise?: Advice): Result<T> {
  const parsed = schema.safeParse(input);
  if (parsed.success) return ok(parsed.data);
  const problems = parsed.error.issues.slice(0, 5).map((issue) => explain(issue, input, advise));
  return fail(problems.join('; '));
}
