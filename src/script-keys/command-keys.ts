/** Finds the keys of one `redis.call`, from what is known of its arguments. */
import { type CommandSpec, fitsArity } from '../commands/spec.js';
import type { CommandTable } from '../commands/table.js';
import { RequestFrame } from '../resp/request-frame.js';
import { isDeclaredKey, type Part } from './lua-values.js';

/** The options that may follow the keys of a command that takes `numkeys`. */
const AFTER_KEYS = /^(weights|aggregate|withscores|limit|left|right|min|max)$/i;

/** The strings that one argument may be. */
export type Word = readonly (readonly Part[])[];

/** Describes how the name of one undeclared key is built. */
export interface KeyTemplate {
  readonly parts: readonly Part[];
  /** The command that uses the key may create it. */
  readonly creates: boolean;
  /** Nothing shows that there is such a key, but it cannot be ruled out. */
  readonly suspected?: boolean;
  /** The script compares the first part with the empty string, which is how callers say "none". */
  readonly optional?: boolean;
}

export const ANY_KEY: KeyTemplate = { parts: [null], creates: true };
export const SUSPECTED_KEY: KeyTemplate = { ...ANY_KEY, suspected: true };

export interface Call {
  /** The command's name, and then its arguments. */
  readonly words: readonly Word[];
  /** The words from this index on stand for a list whose length is not known. */
  readonly openFrom?: number | undefined;
}

export function literalIn([parts, other]: Word): string | undefined {
  return other === undefined && parts?.every((part) => typeof part === 'string') ? parts.join('') : undefined;
}

/**
 * Builds a request in which to look for keys. An argument that is not literal may be `numkeys`, so it is
 * replaced by the number of later arguments that may be keys.
 */
function frameOf(name: string, [, ...args]: readonly Word[]): RequestFrame {
  const literals = args.map(literalIn);
  const texts = literals.map((literal, i) => {
    const after = literals.slice(i + 1);
    const end = literal === undefined ? after.findIndex((it) => AFTER_KEYS.test(it ?? '')) : 0;
    return literal ?? String(end < 0 ? after.length : end);
  });
  return RequestFrame.of([name, ...texts]);
}

/** Returns whether the values of the arguments are needed to tell which arguments are keys. */
export function dependsOnArguments(table: CommandTable, { words }: Call): boolean {
  return (words[0] ?? []).some((parts) => {
    const name = literalIn([parts]);
    return name === undefined || table.find(frameOf(name, words))?.movableKeys === true;
  });
}

/** Returns templates for the keys that the BY and GET options of SORT refer to. */
function patternsOf(frame: RequestFrame, words: readonly Word[]): KeyTemplate[] {
  const unknownAfterStar = (part: Part): Part[] =>
    typeof part === 'string' && part.includes('*') ? [part.slice(0, part.indexOf('*')), null] : [part];
  return words
    .flatMap((word, i) => (i > 2 && /^(by|get)$/.test(frame.word(i - 1)) ? word : []))
    .filter((parts) => literalIn([parts])?.includes('*') ?? true)
    .map((parts) => ({
      parts: parts.flatMap(unknownAfterStar).filter((part) => part !== ''),
      creates: false,
    }));
}

/**
 * Returns the undeclared keys in a word that mixes keys with other arguments, as a table that is built in a
 * loop does. A lone element of ARGV counts as a value.
 */
function inMixedList(word: Word, creates: boolean): KeyTemplate[] {
  return word.flatMap((parts) => {
    if (parts.length > 1) return { parts, creates };
    return typeof parts[0] === 'object' && parts[0] !== null ? [] : { ...SUSPECTED_KEY, creates };
  });
}

function keysOfSpec(spec: CommandSpec, frame: RequestFrame, call: Call): KeyTemplate[] {
  const { words, openFrom = Number.POSITIVE_INFINITY } = call;
  const creates = spec.mayCreateKey;
  const found = spec.keys(frame).flatMap((index) => {
    const word = words[index] ?? [];
    const isMixed = index >= openFrom && (spec.keyStep > 1 || spec.movableKeys) && word.some(isDeclaredKey);
    return isMixed ? inMixedList(word, creates) : word.map((parts) => ({ parts, creates }));
  });
  // These commands may see any key, but only in the script's own bucket.
  if (/^(keys|scan|randomkey)$/.test(spec.name)) found.push({ ...ANY_KEY, creates: false });
  if (spec.name.startsWith('sort')) found.push(...patternsOf(frame, words));
  if (spec.movableKeys && call.openFrom !== undefined) found.push({ ...SUSPECTED_KEY, creates });
  return found.filter(({ parts }) => !isDeclaredKey(parts));
}

export function undeclaredKeysOf(table: CommandTable, call: Call): KeyTemplate[] {
  const [names = [], first, ...others] = call.words;
  return names.flatMap((parts) => {
    const name = literalIn([parts]);
    if (name === undefined) {
      // The command is not known, but nearly every command has its only key as the first argument.
      if (first === undefined || !first.every(isDeclaredKey)) return ANY_KEY;
      return others.length === 0 ? [] : SUSPECTED_KEY;
    }
    const frame = frameOf(name, call.words);
    const spec = table.find(frame);
    const runs = spec !== undefined && (call.openFrom !== undefined || fitsArity(spec, frame.count));
    return runs ? keysOfSpec(spec, frame, call) : [];
  });
}
