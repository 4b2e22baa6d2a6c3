import { parseInteger } from '../resp/bytes.js';
import type { RequestFrame } from '../resp/request-frame.js';
import type { KeyFinder } from './spec.js';

/**
 * Returns the index at which the search for keys starts, or undefined for no keys. This is `begin_search` in
 * Redis's key specifications.
 */
export type BeginSearch = (frame: RequestFrame) => number | undefined;

export function atIndex(index: number): BeginSearch {
  return () => index;
}

/** Starts after a keyword. The search runs forwards from `from`, or backwards from the end if `from` is negative. */
export function afterKeyword(keyword: string, from: number): BeginSearch {
  const step = from < 0 ? -1 : 1;
  return (frame) => {
    for (let i = from < 0 ? frame.count + from : from; i > 0 && i < frame.count; i += step) {
      if (frame.word(i) === keyword) return i + 1;
    }
    return undefined;
  };
}

function indexes(first: number, last: number, step: number, frame: RequestFrame): number[] {
  const found: number[] = [];
  for (let i = first; i <= last && i < frame.count; i += step) found.push(i);
  return found;
}

/**
 * Finds a range of keys. `last` counts from the first key, or from the end if it is negative. With `share` 2,
 * only the first half of the remaining arguments are keys.
 */
export function range(begin: BeginSearch, last: number, step = 1, share = 0): KeyFinder {
  return (frame) => {
    const first = begin(frame);
    if (first === undefined) return [];
    if (last >= 0) return indexes(first, first + last, step, frame);
    const end = share > 1 ? first + Math.floor((frame.count - first) / share) : frame.count;
    return indexes(first, end + last, step, frame);
  };
}

/** Finds keys whose number is given by an argument, as in EVAL. */
export function counted(begin: BeginSearch, countAt = 0, firstAt = 1, step = 1): KeyFinder {
  return (frame) => {
    const start = begin(frame);
    if (start === undefined) return [];
    const first = start + firstAt;
    const last = first + ((parseInteger(frame.text(start + countAt)) ?? 0) - 1) * step;
    return last < frame.count ? indexes(first, last, step, frame) : [];
  };
}

export function allOf(...finders: readonly KeyFinder[]): KeyFinder {
  return finders.length === 1 ? (finders[0] as KeyFinder) : (frame) => finders.flatMap((find) => find(frame));
}

/**
 * Yields each option from index `first` on, with the index after it. Skips the number of values that `values`
 * gives for the option, so that a value spelled like a keyword is not mistaken for an option.
 */
export function* optionsOf(
  frame: RequestFrame,
  first: number,
  values: Readonly<Record<string, number>>,
): Generator<[string, number]> {
  for (let i = first; i < frame.count; i++) {
    const option = frame.word(i);
    const taken = Object.hasOwn(values, option) ? (values[option] as number) : 0;
    if (i + taken < frame.count) yield [option, i + 1];
    i += taken;
  }
}

export const SORT_OPTIONS = { limit: 2, by: 1, get: 1, store: 1 } as const;
export const XREAD_OPTIONS = { group: 2, count: 1, block: 1, claim: 1 } as const;

/** Finds the first argument, and the target of STORE or STOREDIST. Of several targets, Redis uses the last. */
function sourceAndStore(firstOption: number, values: Readonly<Record<string, number>>): KeyFinder {
  return (frame) => {
    const options = [...optionsOf(frame, firstOption, values)];
    const store = options.findLast(([option]) => option === 'store' || option === 'storedist');
    return store === undefined || store[1] >= frame.count ? [1] : [1, store[1]];
  };
}

export const sortKeys: KeyFinder = sourceAndStore(2, SORT_OPTIONS);
export const radiusKeys: KeyFinder = sourceAndStore(5, { count: 1, store: 1, storedist: 1 });

function afterOption(keyword: string, first: number, values: Readonly<Record<string, number>>): BeginSearch {
  return (frame) => {
    for (const [option, next] of optionsOf(frame, first, values)) if (option === keyword) return next;
    return undefined;
  };
}

export const streamKeys: KeyFinder = range(afterOption('streams', 1, XREAD_OPTIONS), -1, 1, 2);

const migratedKeys = range(afterOption('keys', 6, { auth: 1, auth2: 2 }), -1);

export const migrateKeys: KeyFinder = (frame) => {
  const listed = migratedKeys(frame);
  return listed.length > 0 ? listed : [3];
};
