import type { Environment } from '../../settings/environment.js';
import type { FlagOptions, Flags } from '../flags.js';

/** What a command sees of the process, so that tests can run it inside their own. */
export interface Surroundings {
  readonly environment: Environment;
  stdout(text: string): void;
  stderr(text: string): void;
  /** Told which command is about to run. */
  onStart?(command: Command): void;
}

export interface Command {
  /** In the syntax of yargs: `failover <bucket>`, or `$0` for the command that needs no name. */
  readonly usage: string;
  /** One line, for the list of commands. */
  readonly summary: string;
  /** A paragraph that opens the command's own help, and its part of docs/reference/cli.md. */
  readonly description: string;
  /** It reloads on SIGHUP, and its output is a log. */
  readonly isService?: true;
  /** The help for each word in angle brackets. Its value arrives among the flags. */
  readonly positionals?: Readonly<Record<string, string>>;
  readonly options: FlagOptions;
  /** Throws an OperatorError for a failure that the operator can mend. */
  run(flags: Flags, surroundings: Surroundings): Promise<void>;
}

/** The commands of two words that share their first word. */
export interface CommandGroup {
  readonly word: string;
  readonly description: string;
  readonly commands: readonly Command[];
}
