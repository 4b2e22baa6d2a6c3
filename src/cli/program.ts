import type { CommandModule } from 'yargs';
import { OperatorError } from '../common/errors.js';
import { VERSION } from '../common/version.js';
import { check } from './commands/check.js';
import type { Command, Surroundings } from './commands/command.js';
import { dev } from './commands/dev.js';
import { failover } from './commands/failover.js';
import { importCommand } from './commands/import.js';
import * as moves from './commands/moves.js';
import * as rules from './commands/rules.js';
import { serve } from './commands/serve.js';
import { status } from './commands/status.js';
import { attachValues, createParser, rejectStrayWords, rejectUnknownFlags } from './settings/flags.js';

const SUBCOMMANDS: readonly Command[] = [
  dev,
  check,
  status,
  moves.locate,
  moves.move,
  moves.rebalance,
  moves.adopt,
  moves.gc,
  failover,
  importCommand,
];

/** The commands of two words: the first word, what they do, and the commands. */
const GROUPS: readonly (readonly [string, string, readonly Command[]])[] = [
  ['bucket', 'Add, drain or remove a bucket', [moves.bucketAdd, moves.bucketDrain, moves.bucketRemove]],
  [
    'keep-together',
    'List, add or remove key prefixes whose keys share a shard key',
    [rules.listRules, rules.addRule, rules.removeRule],
  ],
  ['shard-key-rule', "Correct the deployment's recorded shard-key rule", [rules.setKeyRule]],
];

const EPILOGUE =
  'Each setting is also a line in the config file (log-level: warn) and a variable (KEYFERRY_LOG_LEVEL=warn). ' +
  'A flag beats the environment, which beats the file. Durations and sizes take units: 500ms, 10s, 64mb.';

/** Runs one command line and resolves with the exit status. */
export async function runProgram(args: readonly string[], surroundings: Surroundings): Promise<number> {
  try {
    let help = '';
    await createParser(args)
      .scriptName('keyferry')
      .command([serve, ...SUBCOMMANDS].map((command) => moduleOf(command, args, surroundings)))
      .command(GROUPS.map((group) => groupModuleOf(group, args, surroundings)))
      .version(VERSION)
      .alias('help', 'h')
      .wrap(Math.min(110, process.stdout.columns || 110))
      .epilogue(EPILOGUE)
      .parseAsync(attachValues(args), {}, (_error, _flags, output) => {
        help = output;
      });
    if (help !== '') surroundings.stdout(`${help}\n`);
    return 0;
  } catch (error) {
    surroundings.stderr(`keyferry: ${describe(error)}\n`);
    return 1;
  }
}

function groupModuleOf(
  [word, describe, commands]: (typeof GROUPS)[number],
  args: readonly string[],
  surroundings: Surroundings,
): CommandModule {
  const forms = commands.map(
    ({ usage }) =>
      `"${usage.slice(word.length + 1).replace(/<(\w+)>/, (_, name: string) => (name === 'bucket' ? 'NAME' : name.toUpperCase()))}"`,
  );
  return {
    command: word,
    describe,
    builder: (parser) =>
      parser
        .command(commands.map((command) => moduleOf(command, args, surroundings)))
        .command('$0', false, {}, () => {
          throw new OperatorError(`${word}: say ${forms.join(', ').replace(/, ([^,]+)$/, ' or $1')}`);
        }),
    handler: () => {},
  };
}

function moduleOf(command: Command, args: readonly string[], surroundings: Surroundings): CommandModule {
  const words = command.usage.replace(/ <.*/, '').split(' ');
  return {
    command: command.usage
      .split(' ')
      .slice(words.length - 1)
      .join(' '),
    describe: command.summary,
    builder(parser) {
      // Before yargs counts positionals: an unknown flag swallows one, and that would be the only complaint.
      rejectUnknownFlags(args, command.options);
      for (const [name, describe] of Object.entries(command.positionals ?? {})) {
        parser.positional(name, { type: 'string', describe });
      }
      return parser.options(command.options);
    },
    async handler(flags) {
      if (command === serve)
        rejectStrayWords(flags, 0, [...SUBCOMMANDS.map(nameOf), ...GROUPS.map(([word]) => word)]);
      else rejectStrayWords(flags, words.length);
      surroundings.onStart?.(command);
      await command.run(flags, surroundings);
    },
  };
}

function nameOf(command: Command): string {
  return command.usage.replace(/ .*/, '');
}

/** The stack alone, because the other properties of an ioredis error may hold the arguments of AUTH. */
function describe(error: unknown): string {
  if (error instanceof OperatorError) return error.message;
  return (error instanceof Error && error.stack) || String(error);
}
