import type { Result } from '../shared/values/result.ts';

/** Ends a command with a message that says what to do. Exit 1: refused, or failed. */
export class Failure extends Error {
  readonly exitCode: number = 1;
}

/** Exit 2: the input is wrong. */
export class BadInput extends Failure {
  override readonly exitCode: number = 2;
}

/** A file that is whole, but from a later release. */
export class NewerFormat extends BadInput {}

export function given<T>(what: string, result: Result<T>): T {
  if (!result.ok) throw new BadInput(`${what}: ${result.error}`);
  return result.value;
}

export const errorCode = (error: unknown): unknown =>
  error instanceof Error && 'code' in error ? error.code : undefined;
