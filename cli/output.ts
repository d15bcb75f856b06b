import { asciiJson, printable } from '../shared/values/text.ts';

/** Results go to standard output, all else to standard error. Nothing that it prints can act on a terminal. */
export class Output {
  readonly json: boolean;

  constructor(json: boolean) {
    this.json = json;
  }

  result(data: object, lines: readonly (string | false | undefined)[]): void {
    if (this.json) console.log(asciiJson(data));
    else for (const line of lines) if (typeof line === 'string') console.log(printable(line));
  }

  progress(text: string): void {
    if (!this.json) console.error(printable(text));
  }

  warn(text: string): void {
    console.error(printable(`Warning: ${text}`));
  }
}
