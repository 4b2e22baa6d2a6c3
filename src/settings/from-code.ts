import { OperatorError } from '../common/errors.js';
import { readConfigFile } from './config-file.js';
import { isSettingName, SCHEMA, SETTING_NAMES, type SettingName, type ValueOf } from './schema.js';
import { type Entry, Settings } from './settings.js';
import { nearest, shownName } from './suggest.js';

/** The input type of a setting that is parsed into `Value`. Durations and sizes with units are strings. */
type InputOf<Value> = Value extends readonly unknown[]
  ? string | readonly string[]
  : Value extends number
    ? number | string
    : Value extends boolean | string
      ? Value
      : string;

/** The settings of the command line, by the same names. They override the file that `config` names. */
export type KeyferrySettings = {
  readonly [Name in SettingName]?: InputOf<NonNullable<ValueOf<Name>>> | undefined;
} & { readonly config?: string | undefined };

export function settingsOf({ config, ...values }: KeyferrySettings): Settings {
  const entries = Object.entries(values).flatMap(([name, value]) => entriesOf(name, value));
  return new Settings([config === undefined ? [] : readConfigFile(config), entries]);
}

function entriesOf(name: string, value: unknown): Entry[] {
  if (!isSettingName(name)) {
    throw new OperatorError(
      `unknown setting "${shownName(name)}"; the nearest is "${nearest(name, SETTING_NAMES)}"`,
    );
  }
  if (value === undefined) return [];
  if (Array.isArray(value) && !SCHEMA[name].repeatable) throw new OperatorError(`${name}: takes one value`);
  // An empty list replaces the config file's list, as an empty flag does.
  const items: unknown[] = Array.isArray(value) && value.length === 0 ? [''] : [value].flat();
  return items.map((item) => {
    if (!['string', 'number', 'boolean'].includes(typeof item))
      throw new OperatorError(`${name}: expected a string, a number or a boolean`);
    return { name, text: String(item), origin: name };
  });
}
