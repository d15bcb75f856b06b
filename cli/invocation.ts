import type { Command } from 'commander';
import { type Fact, MemoryFacts } from '../shared/events/facts.ts';
import { restoreEvent } from '../shared/events/read.ts';
import { requireAnswer } from '../shared/relays/discovery.ts';
import { Survey, type SurveyOptions } from '../shared/relays/survey.ts';
import { messageOf } from '../shared/values/result.ts';
import { readEventFile } from './event-files.ts';
import type { Account, Signer } from './home/account.ts';
import { Home } from './home/home.ts';
import type { LogData, Targets } from './home/log.ts';
import { askPassphraseEarly } from './home/passphrase.ts';
import { Output } from './output.ts';

interface CommonOptions {
  readonly home?: string;
  readonly as?: string;
  readonly json?: boolean;
  readonly relay?: string[];
  readonly gateway?: string[];
  readonly events?: string[];
}

/** What one run of a command works with. */
export class Invocation {
  readonly options: CommonOptions;
  readonly home: Home;
  readonly out: Output;
  /** Reasons to fail once the command has done what it can. */
  readonly problems: string[] = [];
  #actor: Account | undefined;
  #readLogs: (LogData & { name: string })[] | undefined;

  constructor(command: Command) {
    this.options = command.optsWithGlobals();
    this.home = new Home(this.options.home);
    this.out = new Output(this.options.json ?? false);
  }

  /** The acting identity, to read only. */
  get actor(): Account {
    return (this.#actor ??= this.home.open(this.home.choose(this.options.as)));
  }

  /** Call it before an ending reads the log, so that a damaged one does not stop it. */
  async mendLog(name: string = this.actor.name): Promise<void> {
    if (!(this.#actor?.name === name ? this.#actor : this.home.open(name)).logDamage()) return;
    await this.home.change(name, async (account) => {
      const damage = account.logDamage();
      if (!damage) return;
      const { aside, hasTargets } = account.salvageLog();
      this.out.warn(
        `${damage}. The log is now ${aside}, and a new one has its identities and endings. What it granted can be revoked, but is not re-issued.`,
      );
      if (!hasTargets)
        this.problems.push(
          `The log was damaged. Its relays and gateways were lost, so run ${account.command('publish')} with --relay or --gateway for each.`,
        );
    });
  }

  /** The relays and gateways of an identity, with those that this command names. */
  targetsOf({ log }: Account): Targets {
    const { relay = [], gateway = [] } = this.options;
    return {
      relays: [...new Set([...log.data.relays, ...relay])],
      gateways: [...new Set([...log.data.gateways, ...gateway])],
    };
  }

  /** Changes an identity under its lock. `work` should wait for no relay, since an ending may be waiting for the lock. */
  change<T>(name: string, work: (account: Account) => Promise<T>): Promise<T & { account: Account }> {
    return this.home.change(name, async (account) => {
      account.log.addTargets(this.targetsOf(account));
      return { ...(await work(account)), account };
    });
  }

  /** Signs as the acting identity, to grant something. */
  async sign<T>(work: (account: Account, signer: Signer) => T): Promise<T & { account: Account }> {
    const name = this.home.choose(this.options.as);
    await askPassphraseEarly();
    return this.change(name, async (account) => work(account, await account.unlock()));
  }

  /** Signs to end something, whatever became of a rotation, and also with a key that is decommissioned. */
  async signEnding<T>(
    work: (account: Account, secretKey: Uint8Array) => T,
  ): Promise<T & { account: Account }> {
    const name = this.home.choose(this.options.as);
    await askPassphraseEarly();
    return this.change(name, async (account) => {
      const journal = account.readJournal();
      if (!journal.ok) this.out.warn(`${journal.error}. Going on without it.`);
      else if (journal.value?.keys) {
        account.switchKey(journal.value);
        this.out.warn(
          `A rotation was interrupted, and its new key signs. Run ${account.command('rotate')} to finish it.`,
        );
      }
      return work(account, await account.openKey());
    });
  }

  /** Every log on this machine. One that cannot be read does not stop the work of another identity. */
  get #logs(): (LogData & { name: string })[] {
    return (this.#readLogs ??= this.home.names().flatMap((name) => {
      try {
        return { name, ...(name === this.#actor?.name ? this.#actor : this.home.open(name)).log.data };
      } catch (error) {
        this.out.warn(messageOf(error));
        return [];
      }
    }));
  }

  /** What is known without a relay: the logs, and the files of `--events`. */
  known(): NonNullable<SurveyOptions['known']> {
    const facts = new MemoryFacts([
      ...this.#logs.flatMap(({ signed }) => signed).map(restoreEvent),
      ...this.#logs.flatMap(({ held }) => held).map(restoreEvent),
      ...(this.options.events ?? []).flatMap(readEventFile),
    ]);
    return async (names): Promise<Fact[]> => names.flatMap((name) => facts.at(name));
  }

  /** Where to read from. */
  sources(): SurveyOptions {
    const own = this.#logs
      .filter(({ name }) => (this.options.as ?? name) === name)
      .flatMap(({ relays }) => relays);
    const relays = this.options.relay ?? [...new Set(own)];
    if (relays.length > 0)
      this.out.progress(`Asking ${relays.length === 1 ? '1 relay' : `${relays.length} relays`}...`);
    return { relays, known: this.known() };
  }

  warnOf({ relays, truncated }: Pick<Survey, 'truncated'> & { readonly relays: Survey['reports'] }): void {
    for (const { url, error } of relays) if (error) this.out.warn(`${url} did not answer (${error}).`);
    if (truncated) this.out.warn('A limit was reached, so the result may be incomplete.');
  }

  /** With `mayBeOffline`, what is on this machine will do if no relay answers. */
  survey(read: (survey: Survey) => Promise<unknown>, mayBeOffline = false): Promise<Survey> {
    return Survey.run(this.sources(), async (survey) => {
      await read(survey);
      if (!mayBeOffline) requireAnswer(survey);
      this.warnOf({ relays: survey.reports, truncated: survey.truncated });
      return survey;
    });
  }
}
