import type { Environment } from '../../settings/environment.js';
import type { FlagOptions, Flags } from '../flags.js';

/** The environment and output streams of a command. Tests supply their own to run a command in their process. */
export interface CliContext {
  readonly environment: Environment;
  stdout(text: string): void;
  stderr(text: string): void;
  /** Called just before a command runs. */
  onStart?(command: Command): void;
}

export interface Command {
  /** The usage in yargs syntax, such as `failover <bucket>`, or `$0` for the default command. */
  readonly usage: string;
  /** One line, for the list of commands. */
  readonly summary: string;
  /** A paragraph that opens the command's own help, and its part of docs/reference/cli.md. */
  readonly description: string;
  /** Set for a long-running command that reloads on SIGHUP, and whose output is a log. */
  readonly isService?: true;
  /** The help for each positional argument in `usage`. The values are passed to `run` among the flags. */
  readonly positionals?: Readonly<Record<string, string>>;
  readonly options: FlagOptions;
  /** Runs the command. Throws an OperatorError for a failure that the operator can fix. */
  run(flags: Flags, cliContext: CliContext): Promise<void>;
}

/** Two-word commands that share their first word, such as `bucket add` and `bucket drain`. */
export interface CommandGroup {
  readonly word: string;
  readonly description: string;
  readonly commands: readonly Command[];
}
