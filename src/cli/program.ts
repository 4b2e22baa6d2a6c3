import type { CommandModule } from 'yargs';
import { OperatorError } from '../common/errors.js';
import { VERSION } from '../common/version.js';
import type { CliContext, Command, CommandGroup } from './commands/command.js';
import { COMMAND_GROUPS, ONE_WORD_COMMANDS, SUBCOMMANDS } from './commands/index.js';
import { serve } from './commands/serve.js';
import { attachValues, createParser, rejectStrayWords, rejectUnknownFlags, yargsOptions } from './flags.js';
import { commandHelp, groupHelp } from './help.js';

/** One command line while yargs parses it. */
interface Invocation {
  readonly args: readonly string[];
  readonly cliContext: CliContext;
  /** Returns the help for the innermost command that yargs has matched so far. */
  help(): string;
}

/** Runs one command line and resolves with the exit status. */
export async function runProgram(args: readonly string[], cliContext: CliContext): Promise<number> {
  const invocation: Invocation = { args, cliContext, help: () => commandHelp(serve, SUBCOMMANDS) };
  try {
    // yargs has output only for --version and --help.
    let output = '';
    await createParser(args)
      .command([serve, ...ONE_WORD_COMMANDS].map((command) => moduleOf(command, invocation)))
      .command(COMMAND_GROUPS.map((group) => groupModuleOf(group, invocation)))
      .version(VERSION)
      .alias('help', 'h')
      .parseAsync(attachValues(args), {}, (_error, _flags, text) => {
        output = text;
      });
    if (output !== '') cliContext.stdout(`${output === VERSION ? VERSION : invocation.help()}\n`);
    return 0;
  } catch (error) {
    cliContext.stderr(`keyferry: ${describe(error)}\n`);
    return 1;
  }
}

function groupModuleOf(group: CommandGroup, invocation: Invocation): CommandModule {
  const { word, commands } = group;
  const forms = commands.map(
    ({ usage }) =>
      `"${usage.slice(word.length + 1).replace(/<(\w+)>/, (_, name: string) => (name === 'bucket' ? 'NAME' : name.toUpperCase()))}"`,
  );
  return {
    command: word,
    builder(parser) {
      invocation.help = () => groupHelp(group);
      return parser
        .command(commands.map((command) => moduleOf(command, invocation)))
        .command('$0', false, {}, () => {
          throw new OperatorError(`${word}: say ${forms.join(', ').replace(/, ([^,]+)$/, ' or $1')}`);
        });
    },
    handler: () => {},
  };
}

function moduleOf(command: Command, invocation: Invocation): CommandModule {
  const { args, cliContext } = invocation;
  const words = command.usage.replace(/ <.*/, '').split(' ');
  return {
    command: command.usage
      .split(' ')
      .slice(words.length - 1)
      .join(' '),
    builder(parser) {
      if (command !== serve) invocation.help = () => commandHelp(command);
      // This check runs before yargs counts positionals. An unknown flag consumes a positional, and yargs
      // would report only the missing positional.
      rejectUnknownFlags(args, command.options);
      for (const name of Object.keys(command.positionals ?? {})) parser.positional(name, { type: 'string' });
      return parser.options(yargsOptions(command.options));
    },
    async handler(flags) {
      if (command === serve) rejectStrayWords(flags, 0, SUBCOMMANDS.map(nameOf));
      else rejectStrayWords(flags, words.length);
      cliContext.onStart?.(command);
      await command.run(flags, cliContext);
    },
  };
}

function nameOf(command: Command): string {
  return command.usage.replace(/ .*/, '');
}

/**
 * Returns an OperatorError's message, or another error's stack. Other properties are left out, because an
 * ioredis error may hold the arguments of AUTH.
 */
function describe(error: unknown): string {
  if (error instanceof OperatorError) return error.message;
  return (error instanceof Error && error.stack) || String(error);
}
