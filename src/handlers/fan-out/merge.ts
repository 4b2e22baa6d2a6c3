/** Merges several buckets' replies to the same command into one reply. */
import type { Merge } from '../../commands/spec.js';
import { BULK, INTEGER, VERBATIM } from '../../resp/bytes.js';
import { integer, verbatim } from '../../resp/encode.js';
import {
  elementsOf,
  isAggregate,
  isError,
  isErrorWith,
  numberOf,
  textOf,
  withElements,
} from '../../resp/frames.js';

type Reducer = (a: number, b: number) => number;

const REDUCERS: Partial<Record<Merge, Reducer>> = {
  agg_sum: (a, b) => a + b,
  agg_min: (a, b) => Math.min(a, b),
  agg_max: (a, b) => Math.max(a, b),
  agg_logical_and: (a, b) => Number(a !== 0 && b !== 0),
  agg_logical_or: (a, b) => Number(a !== 0 || b !== 0),
};

/** Combines the integers that are at the same position in each reply. */
function reduce(replies: readonly Buffer[], reducer: Reducer): Buffer {
  const first = replies[0] as Buffer;
  if (first[0] === INTEGER) return integer(replies.map(numberOf).reduce(reducer));
  if (!isAggregate(first)) return first;
  const lists = replies.map(elementsOf);
  return withElements(
    first,
    elementsOf(first).map((_, i) =>
      reduce(
        lists.flatMap((list) => list[i] ?? []),
        reducer,
      ),
    ),
  );
}

/** Merges the replies. If any reply is an error, so is the result, except for `one_succeeded`. */
export function merge(how: Merge, replies: readonly Buffer[]): Buffer {
  const first = replies[0] as Buffer;
  if (replies.length === 1) return first;
  if (how === 'one_succeeded') {
    // Prefer the error of the bucket that is running the script to the NOTBUSY of the others.
    return (
      replies.find((reply) => !isError(reply)) ??
      replies.find((reply) => !isErrorWith(reply, 'NOTBUSY')) ??
      first
    );
  }
  const failure = replies.find(isError);
  if (failure !== undefined) return failure;

  const reducer = REDUCERS[how];
  if (reducer !== undefined) return reduce(replies, reducer);
  if (how === 'special' && (first[0] === VERBATIM || first[0] === BULK)) {
    return verbatim(first[0] === VERBATIM ? 3 : 2, replies.map(textOf).join('\n'));
  }
  if ((how !== 'concatenate' && how !== 'union') || !replies.every(isAggregate)) return first;

  const elements = replies.flatMap(elementsOf);
  if (how === 'concatenate') return withElements(first, elements);
  return withElements(first, [
    ...new Map(elements.map((element) => [element.toString('latin1'), element])).values(),
  ]);
}
