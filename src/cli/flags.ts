import yargs, { type Argv, type Options } from 'yargs';
import { OperatorError } from '../common/errors.js';
import {
  hasType,
  isSettingName,
  SCHEMA,
  SECTIONS,
  SETTING_NAMES,
  type Setting,
  type SettingName,
} from '../settings/schema.js';
import type { Entry } from '../settings/settings.js';
import { closeMatch, nearest, shownName } from '../settings/suggest.js';
import { YES_OR_NO, yesOrNo } from '../settings/value-types.js';

/** What yargs parsed: the flags by name, and the other words under `_`. */
export type Flags = Readonly<Record<string, unknown>>;

export interface Flag {
  /** The name of the flag's value in --help, such as FILE. A flag without a value is a switch. */
  readonly value?: string;
  /** Whether yargs must accept the flag without a value too. A setting never needs this: see `attachValues`. */
  readonly valueIsOptional?: boolean;
  readonly help: string;
  /** The default, as --help shows it. */
  readonly defaultValue?: string | undefined;
  /** The heading under which --help lists the flag. Defaults to "Options". */
  readonly section?: string;
  /** Whether the flag can also be given in the config file or the environment. */
  readonly isSetting?: boolean;
}

export type FlagOptions = Readonly<Record<string, Flag>>;

export function yargsOptions(flags: FlagOptions): Record<string, Options> {
  const optionOf = ({ value, valueIsOptional }: Flag): Options => {
    if (value === undefined) return { type: 'boolean', nargs: 0 };
    return valueIsOptional ? { type: 'string' } : { nargs: 1 };
  };
  return Object.fromEntries(Object.entries(flags).map(([name, flag]) => [name, optionOf(flag)]));
}

/**
 * Creates a parser that only splits the command line. Values stay strings, so that all sources of settings
 * are parsed alike.
 */
export function createParser(args: readonly string[]): Argv {
  return yargs(attachValues(args))
    .parserConfiguration({
      'boolean-negation': false,
      'camel-case-expansion': false,
      'dot-notation': false,
      'parse-numbers': false,
      'parse-positional-numbers': false,
    })
    .locale('en')
    .exitProcess(false)
    .fail((message, error) => {
      throw message ? new OperatorError(`${message}; see --help`) : error;
    });
}

/**
 * Rewrites each setting as `--name=value`. Otherwise yargs would read a boolean `--redis-tls-verify=yes` as
 * false, and a password that starts with a dash as more flags.
 */
export function attachValues(args: readonly string[]): string[] {
  const result: string[] = [];
  for (let at = 0; at < args.length; at++) {
    const arg = args[at] ?? '';
    if (arg === '--') return [...result, ...args.slice(at)];
    const name = arg.startsWith('--') ? arg.slice(2) : '';
    const next = args[at + 1];
    if (name.startsWith('no-') && hasType(name.slice(3), yesOrNo)) {
      result.push(`--${name.slice(3)}=no`);
    } else if (hasType(name, yesOrNo)) {
      result.push(`${arg}=${next !== undefined && YES_OR_NO.test(next) ? args[++at] : 'yes'}`);
    } else if (isSettingName(name) || isPassword(name)) {
      if (next === undefined || isFlag(next, name)) throw new OperatorError(`${arg}: needs a value`);
      result.push(`${arg}=${args[++at]}`);
    } else {
      result.push(arg);
    }
  }
  return result;
}

/** Returns whether a flag takes a password, including flags such as --source-password that are not settings. */
const isPassword = (name: string): boolean => /^[a-z]+-password$/.test(name);

function isFlag(arg: string, after: string): boolean {
  if (!arg.startsWith('--')) return false;
  const name = arg.replace(/^--(?:no-)?|=.*/gs, '');
  return !isPassword(after) || isSettingName(name) || name === 'config';
}

/** Returns the flags for --config and the given settings. `defaults` has the defaults that a command changes. */
export function settingOptions(
  names: readonly SettingName[],
  defaults: Partial<Record<SettingName, string>> = {},
): FlagOptions {
  const options: Record<string, Flag> = {
    config: { value: 'FILE', help: 'Read settings from this config file.' },
  };
  for (const section of SECTIONS) {
    for (const name of section.names.filter((candidate) => names.includes(candidate))) {
      const { type, help, repeatable, defaultValue }: Setting = SCHEMA[name];
      options[name] = {
        value: type === yesOrNo ? '[yes|no]' : type.placeholder,
        help: repeatable ? `${help} Repeat the flag to give several.` : help,
        defaultValue: defaults[name] ?? defaultValue,
        section: section.title,
        isSetting: true,
      };
    }
  }
  return options;
}

/** Throws for an unknown flag. The strict mode of yargs suggests nothing, and would print a stray password. */
export function rejectUnknownFlags(args: readonly string[], options: FlagOptions): void {
  const known = [...Object.keys(options), 'help', 'version'];
  const words = attachValues(args);
  for (const [at, arg] of words.entries()) {
    if (arg === '--') return;
    if (!arg.startsWith('-') || arg === '-h') continue;
    const dashes = arg.startsWith('--') ? '--' : '-';
    const name = arg.slice(dashes.length).replace(/=.*/s, '');
    if (dashes === '--' && known.includes(name)) continue;
    if (dashes === '--' && isSettingName(name)) {
      throw new OperatorError(`--${name} does not apply to this command; see --help`);
    }
    const shown = shownName(name);
    if (dashes === '--' && known.includes(shown)) {
      throw new OperatorError(`--${shown}: give the value as the next argument, or after "="`);
    }
    if (/-password=/.test(words[at - 1] ?? '') && !closeMatch(shown, known)) {
      throw new OperatorError('unknown flag after a password; a password with spaces needs quotes');
    }
    // In -pVALUE, all but the first letter is a value.
    const flag = dashes === '-' && !closeMatch(shown, known) ? shown.slice(0, 1) : shown;
    throw new OperatorError(`unknown flag ${dashes}${flag}; the nearest is --${nearest(shown, known)}`);
  }
}

/**
 * Throws if there are more than `expected` words. The first extra word is matched against `commands` for a suggestion.
 */
export function rejectStrayWords(flags: Flags, expected: number, commands: readonly string[] = []): void {
  const word = textsOf(flags._)[expected];
  if (word === undefined) return;
  if (Object.keys(flags).some(isPassword)) {
    throw new OperatorError('unexpected argument; a password with spaces needs quotes');
  }
  if (commands.length > 0 && /^[a-z]+$/i.test(word) && closeMatch(word, commands)) {
    throw new OperatorError(`unknown command "${word}"; the nearest is "${nearest(word, commands)}"`);
  }
  const shown = /@|password/i.test(word) ? '' : ` ${JSON.stringify(word)}`;
  throw new OperatorError(`unexpected argument${shown}; see --help`);
}

export function flagEntries(flags: Flags): Entry[] {
  return SETTING_NAMES.flatMap((name) =>
    textsOf(flags[name]).map((text) => ({ name, text, origin: `--${name}` })),
  );
}

/** Returns a flag's value. If the flag is repeated, the last value counts. */
export function flagText(flags: Flags, name: string): string | undefined {
  return flagTexts(flags, name).at(-1);
}

export function flagTexts(flags: Flags, name: string): string[] {
  return textsOf(flags[name]);
}

function textsOf(value: unknown): string[] {
  return value === undefined ? [] : [value].flat().map(String);
}
