import { OperatorError } from '../common/errors.js';
import { SCHEMA, type Setting, type SettingName, type ValueOf } from './schema.js';
import { BadValue, secret, type ValueType } from './value-types.js';

/** One value as a source gave it, not yet parsed. */
export interface Entry {
  readonly name: SettingName;
  readonly text: string;
  /** How an error message names the source: `--mode`, `KEYFERRY_MODE` or `proxy.conf:3: mode`. */
  readonly origin: string;
  /** Where a relative path starts, when that is not the working directory. */
  readonly folder?: string;
}

interface Given {
  /** Only a list has more than one entry. */
  readonly entries: { readonly items: unknown[]; readonly origin: string }[];
  readonly rank: number;
}

/** The settings of all sources, merged. Each setting comes whole from the last source that has it. */
export class Settings {
  private readonly given = new Map<SettingName, Given>();

  /** Parses overridden entries too, so that a bad value is reported now and not when its override is removed. */
  constructor(sources: readonly (readonly Entry[])[]) {
    for (const [rank, entries] of sources.entries()) {
      for (const entry of entries) {
        const parsed = { items: parseEntry(entry), origin: entry.origin };
        const earlier = this.given.get(entry.name);
        if (earlier?.rank === rank && SCHEMA[entry.name].repeatable) earlier.entries.push(parsed);
        else this.given.set(entry.name, { entries: [parsed], rank });
      }
    }
  }

  get<Name extends SettingName>(name: Name): ValueOf<Name> {
    const setting: Setting = SCHEMA[name];
    const items =
      this.given.get(name)?.entries.flatMap((entry) => entry.items) ??
      parseEntry({ name, text: setting.defaultValue ?? '', origin: name });
    return setting.combine(items) as ValueOf<Name>;
  }

  isGiven(name: SettingName): boolean {
    return this.given.has(name);
  }

  /** Returns the index of the source that gave the setting, or -1 for the default. A higher rank wins. */
  rank(name: SettingName): number {
    return this.given.get(name)?.rank ?? -1;
  }

  /** Returns an error that names where the setting, or one `item` of a list, was given. */
  error(name: SettingName, problem: string, item?: unknown): OperatorError {
    const entry = this.given
      .get(name)
      ?.entries.find(({ items }) => item === undefined || items.includes(item));
    return new OperatorError(`${entry?.origin ?? name}: ${problem}`);
  }
}

function parseEntry({ name, text, origin, folder }: Entry): unknown[] {
  const { type, repeatable, defaultValue }: Setting = SCHEMA[name];
  if (text === '' && defaultValue === undefined) return [];
  // Only commas separate items. If spaces did too, a mistyped name would open two buckets to new keys.
  const parts = repeatable
    ? text
        .trim()
        .split(/\s*,\s*/)
        .filter((part) => part !== '')
    : [text];
  if (parts.length === 0) throw new OperatorError(`${origin}: needs a value`);
  // An address written as a URL may carry a password.
  const hidden = type === secret || text.includes('@') || /password/i.test(text);
  return parts.map((part) => parseValue(type, part, { origin, folder, hidden }));
}

export function parseValue<T>(
  type: ValueType<T>,
  text: string,
  place: { readonly origin: string; readonly folder?: string | undefined; readonly hidden?: boolean },
): T {
  try {
    return type.parse(text, place.folder);
  } catch (error) {
    if (!(error instanceof BadValue)) throw error;
    const shown = place.hidden ? '' : ` ${JSON.stringify(text)}`;
    const problem = text === '' ? 'needs a value' : `bad value${shown}`;
    throw new OperatorError(`${place.origin}: ${problem}: ${error.message}`);
  }
}
