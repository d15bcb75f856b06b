import { messageOf } from '../../shared/values/result.ts';
import { log } from './log.ts';
import { Outage } from './objects.ts';
import { Problem } from './problem.ts';

/** The answer for whatever a route threw. */
export function failureResponse(error: unknown): Response {
  if (error instanceof Problem) return error.toResponse();
  if (error instanceof Outage) return new Problem(503, error.message).toResponse();
  log({ type: 'error', error: messageOf(error), stack: error instanceof Error ? error.stack : undefined });
  return new Problem(500, 'The gateway failed; its log has the cause.').toResponse();
}
