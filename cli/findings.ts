export interface Finding {
  readonly subject: string;
  readonly result: 'ok' | 'warning' | 'failed';
  readonly message: string;
}

export type Outcome = readonly [Finding['result'], string];

/** One finding for each problem, or one that says all is well. */
export function findingsOf(subject: string, problems: Iterable<Outcome>, allWell: string): Finding[] {
  const found = [...problems].map(([result, message]) => ({ subject, result, message }));
  return found.length > 0 ? found : [{ subject, result: 'ok', message: allWell }];
}

export const findingLine = ({ subject, result, message }: Finding): string =>
  `${result.padEnd(8)}${subject}: ${message}`;
