/** Lays out the text of --help. The help of yargs is not used, as it cannot put a value's name beside its flag. */
import type { Command, CommandGroup } from './commands/command.js';
import type { Flag, FlagOptions } from './flags.js';

const MAX_WIDTH = 100;
const MIN_WIDTH = 60;
const OWN_SECTION = 'Options';

const BUILT_IN_FLAGS: FlagOptions = {
  help: { help: 'Print this help, and exit. The short form is -h.' },
  version: { help: "Print keyferry's version, and exit." },
};

const ABOUT_SETTINGS =
  'Each flag below is a setting, which can also be a line in the config file (failover-wait: 15s) or an ' +
  'environment variable (KEYFERRY_FAILOVER_WAIT=15s). A flag overrides the environment, which overrides the ' +
  'file. Durations and sizes take units, as in 500ms, 10s and 64mb.';

/** Returns what a user types to run the command, such as `keyferry move <key> <bucket>`. */
export const commandLineOf = ({ usage }: Command): string =>
  usage === '$0' ? 'keyferry' : `keyferry ${usage}`;

/** Returns a command's help. `others` are the commands to list after the description in the top-level help. */
export function commandHelp(command: Command, others: readonly Command[] = []): string {
  const positionals = Object.entries(command.positionals ?? {}).map(([name, help]) =>
    entry(`<${name}>`, help),
  );
  const flags = Object.entries({ ...command.options, ...BUILT_IN_FLAGS });
  return paragraphs([
    `Usage: ${commandLineOf(command)} [options]`,
    wrap(command.description),
    commandList(others),
    section('Arguments', positionals),
    ...flagSections(flags.filter(([, flag]) => !flag.isSetting)),
    wrap(ABOUT_SETTINGS),
    ...flagSections(flags.filter(([, flag]) => flag.isSetting)),
  ]);
}

export function groupHelp({ word, description, commands }: CommandGroup): string {
  return paragraphs([
    `Usage: keyferry ${word} <command> [options]`,
    wrap(description),
    commandList(commands),
  ]);
}

function commandList(commands: readonly Command[]): string {
  if (commands.length === 0) return '';
  const column = Math.max(...commands.map((command) => commandLineOf(command).length)) + 4;
  const rows = commands.map(
    (command) => `  ${commandLineOf(command)}`.padEnd(column) + wrap(command.summary, column).trimStart(),
  );
  return paragraphs([section('Commands', rows), 'Add --help to a command to see its options.']);
}

function flagSections(flags: readonly (readonly [string, Flag])[]): string[] {
  const titleOf = (flag: Flag): string => flag.section ?? OWN_SECTION;
  return [...new Set(flags.map(([, flag]) => titleOf(flag)))].map((title) =>
    section(
      title,
      flags.filter(([, flag]) => titleOf(flag) === title).map(([name, flag]) => flagEntry(name, flag)),
    ),
  );
}

function flagEntry(name: string, { value, defaultValue, help }: Flag): string {
  const form = value === undefined ? `--${name}` : `--${name} ${value}`;
  return entry(defaultValue === undefined ? form : `${form}  (default: ${defaultValue})`, help);
}

const entry = (heading: string, help: string): string => `  ${heading}\n${wrap(help, 6)}`;

const section = (title: string, entries: readonly string[]): string =>
  entries.length === 0 ? '' : [`${title}:`, ...entries].join('\n');

const paragraphs = (texts: readonly string[]): string => texts.filter((text) => text !== '').join('\n\n');

/** Breaks the text between words to fit the terminal, and indents every line. */
function wrap(text: string, indent = 0): string {
  const width = Math.max(MIN_WIDTH, Math.min(MAX_WIDTH, process.stdout.columns || MAX_WIDTH)) - indent;
  const lines = text.match(new RegExp(`\\S.{0,${width - 1}}(?=\\s|$)|\\S+`, 'g')) ?? [];
  return lines.map((line) => ' '.repeat(indent) + line).join('\n');
}
