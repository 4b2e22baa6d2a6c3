/** Represents what is known of a Lua value before the script runs. */
import type { FunctionDeclaration } from 'luaparse';

export type ListName = 'KEYS' | 'ARGV';

/**
 * An element of KEYS or ARGV, counted from 1. With a `step`, it stands for any of the elements at `index`,
 * `index + step` and so on.
 */
export interface Argument {
  readonly list: ListName;
  readonly index: number;
  readonly step: number;
}

/** The index of an `Argument` that stands for the length of its list. */
export const LENGTH_INDEX = 0;
/** The index of an `Argument` that stands for one element at an unknown position. */
export const UNKNOWN_INDEX = -1;

/** A piece of a string: literal latin1 text, an argument, or null for unknown text. */
export type Part = string | Argument | null;

export interface Table {
  readonly kind: 'table';
  /** Set for KEYS and ARGV. */
  readonly list: ListName | undefined;
  /** The table's elements have changed positions. */
  shifted: boolean;
  readonly fields: Map<string, Value>;
  /** The values that were stored under unknown indexes. */
  items: Value;
  /** The lowest index that a store under an unknown index may have overwritten. 0 includes the named fields. */
  overwrittenFrom: number;
  /** The table has been changed since its constructor ran. */
  changed: boolean;
}

export interface Variable {
  value: Value;
  /** How many variables were declared before this variable. */
  readonly order: number;
}

export interface Scope {
  readonly name: string;
  readonly variable: Variable;
  readonly outer: Scope | undefined;
}

export type Option =
  | { readonly kind: 'text'; readonly parts: readonly Part[] }
  /** With a `step`, this is any of the numbers `from`, `from + step` and so on, up to the length of a list. */
  | { readonly kind: 'number'; readonly from: number; readonly step: number }
  | { readonly kind: 'length'; readonly list: ListName }
  | { readonly kind: 'function'; readonly node: FunctionDeclaration; readonly scope: Scope | undefined }
  /** A built-in of Lua or Redis, such as `redis.call`. */
  | { readonly kind: 'global'; readonly path: string }
  | Table;

/** Everything that a value may be, other than nil and the booleans. */
export type Value = readonly Option[];

/** The arguments or the results of a call. */
export interface Values {
  readonly fixed: readonly Value[];
  /**
   * Returns the value at `offset` after the fixed values. With a `step`, it returns the union of that value
   * and every `step`th value after it.
   */
  readonly rest?: ((offset: number, step: number) => Value) | undefined;
}

/** A value with more possible strings and numbers than this counts as unknown. */
const MAX_OPTIONS = 16;
const MAX_PARTS = 16;

export const text = (...parts: Part[]): Value => [{ kind: 'text', parts }];
export const number = (from: number, step = 0): Value => [{ kind: 'number', from, step }];
export const UNKNOWN: Value = text(null);
/** The index just past the last element of a table. */
export const END: Value = number(Number.POSITIVE_INFINITY, 1);
export const UNKNOWN_VALUES: Values = { fixed: [], rest: () => UNKNOWN };
const ANY_KEY: Value = text({ list: 'KEYS', index: 1, step: 1 });

export const newTable = (list?: ListName): Table => ({
  kind: 'table',
  list,
  shifted: false,
  fields: new Map(),
  items: [],
  overwrittenFrom: Number.POSITIVE_INFINITY,
  changed: false,
});

export const valueAt = ({ fixed, rest }: Values, i: number): Value =>
  fixed[i] ?? rest?.(i - fixed.length, 0) ?? [];

export const isDeclaredKey = (parts: readonly Part[]): boolean =>
  parts.length === 1 &&
  typeof parts[0] === 'object' &&
  parts[0]?.list === 'KEYS' &&
  parts[0].index !== LENGTH_INDEX;

export const isPlain = ({ kind }: Option): boolean => kind === 'text' || kind === 'number';

function identityOf(option: Option): unknown {
  if (option.kind === 'table') return option;
  return option.kind === 'function' ? option.node : JSON.stringify(option);
}

export function union(...values: readonly Value[]): Value {
  const filled = values.filter(({ length }) => length > 0);
  if (filled.length <= 1 && (filled[0]?.length ?? 0) <= 1) return filled[0] ?? [];
  const options = [...new Map(filled.flat().map((option) => [identityOf(option), option])).values()];
  const plain = options.filter(isPlain);
  if (plain.length <= MAX_OPTIONS) return options;
  const areKeys = plain.every((option) => option.kind === 'text' && isDeclaredKey(option.parts));
  return [...options.filter((option) => !plain.includes(option)), ...(areKeys ? ANY_KEY : UNKNOWN)];
}

/** Returns whether `value` may be anything that `before` could not be. */
export function exceeds(value: Value, before: Value): boolean {
  const known = new Set(before.map(identityOf));
  const isAnyText = known.has(identityOf(UNKNOWN[0] as Option));
  return value.some((option) => !known.has(identityOf(option)) && !(isAnyText && isPlain(option)));
}

/** Returns the strings that a value may be converted to. */
export function partsOf(value: Value): (readonly Part[])[] {
  return value.flatMap((option) => {
    if (option.kind === 'text') return [option.parts];
    if (option.kind === 'number') return [[option.step === 0 ? String(option.from) : null]];
    if (option.kind === 'length') return [[{ list: option.list, index: LENGTH_INDEX, step: 0 }]];
    return option.kind === 'global' ? [[null]] : [];
  });
}

/** Returns the literal string that a value must be, or undefined if there is no single such string. */
export function literalOf(value: Value): string | undefined {
  const [parts, other] = partsOf(value);
  return other === undefined && parts?.every((part) => typeof part === 'string') ? parts.join('') : undefined;
}

function joined(left: readonly Part[], right: readonly Part[]): Part[] {
  const parts: Part[] = [];
  for (const part of [...left, ...right]) {
    const last = parts.at(-1);
    if (typeof part === 'string' && typeof last === 'string') parts[parts.length - 1] = last + part;
    else if (part !== '' && (part !== null || last !== null)) parts.push(part);
  }
  return parts.length > MAX_PARTS ? [...parts.slice(0, MAX_PARTS), null] : parts;
}

export function concat(left: Value, right: Value): Value {
  return union(...partsOf(left).flatMap((a) => partsOf(right).map((b) => text(...joined(a, b)))));
}

function elementOf({ list, shifted }: Table, index: Option): Value {
  if (list === undefined) return [];
  if (index.kind !== 'number' || shifted)
    return list === 'KEYS' ? ANY_KEY : text({ list, index: UNKNOWN_INDEX, step: 0 });
  const { from, step } = index;
  if (from >= 1) return text({ list, index: from, step });
  return step === 0 ? [] : text({ list, index: from + step * Math.ceil((1 - from) / step), step });
}

function fieldName(index: Option): string | undefined {
  if (index.kind === 'number') return index.step === 0 ? `#${index.from}` : undefined;
  const name = index.kind === 'text' ? literalOf([index]) : undefined;
  return name === undefined ? undefined : `.${name}`;
}

function readTable(table: Table, index: Option): Value {
  const name = fieldName(index);
  const field = name === undefined || table.shifted ? undefined : table.fields.get(name);
  const position = index.kind === 'number' ? index.from : 0;
  if (field !== undefined) return position >= table.overwrittenFrom ? union(field, table.items) : field;
  const stored = name === undefined || table.shifted ? [...table.fields.values()] : [];
  return union(...stored, table.items, name?.startsWith('.') ? [] : elementOf(table, index));
}

export function read(container: Value, index: Value): Value {
  return union(
    ...container.flatMap((option): Value[] => {
      if (option.kind === 'table') return index.map((it) => readTable(option, it));
      if (option.kind !== 'global') return [UNKNOWN];
      return [[{ kind: 'global', path: `${option.path}.${literalOf(index) ?? '?'}` }]];
    }),
  );
}

/** Stores a value in tables. Returns whether a table may now hold something that it could not hold before. */
export function write(container: Value, index: Value, value: Value): boolean {
  let hasGrown = false;
  for (const table of container.filter((option) => option.kind === 'table')) {
    for (const option of index) {
      const name = fieldName(option);
      // A store may be in a branch that is not taken, so what was there before stays possible.
      const before = name === undefined ? table.items : (table.fields.get(name) ?? readTable(table, option));
      const after = union(before, value);
      const from = name !== undefined ? table.overwrittenFrom : option.kind === 'number' ? option.from : 0;
      hasGrown ||= exceeds(after, before) || from < table.overwrittenFrom;
      table.overwrittenFrom = Math.min(table.overwrittenFrom, from);
      if (name === undefined) table.items = after;
      else table.fields.set(name, after);
    }
  }
  return hasGrown;
}
