/** Merges the replies of the whole-server commands that need special treatment. */
import { randomInt } from 'node:crypto';
import type { Command } from '../../commands/spec.js';
import { INTEGER } from '../../resp/bytes.js';
import { integer } from '../../resp/encode.js';
import {
  elementsOf,
  fieldOf,
  isAggregate,
  isNil,
  numberOf,
  pairsOf,
  textOf,
  withElements,
} from '../../resp/frames.js';

const SLOWLOG_DEFAULT_COUNT = 10;

const sum = (numbers: readonly number[]): number => numbers.reduce((a, b) => a + b, 0);

/** Merges maps by field name, and adds up their integers. */
function addUp(replies: readonly Buffer[]): Buffer {
  const first = replies[0] as Buffer;
  if (first[0] === INTEGER) return integer(sum(replies.map(numberOf)));
  if (!isAggregate(first)) return first;
  const fields = new Map<string, [Buffer, Buffer[]]>();
  for (const [name, value] of replies.flatMap(pairsOf)) {
    const field = fields.get(textOf(name)) ?? [name, []];
    field[1].push(value);
    fields.set(textOf(name), field);
  }
  const combine = (name: string, values: Buffer[]): Buffer =>
    name === 'histogram_usec' ? addHistograms(values) : addUp(values);
  return withElements(
    first,
    [...fields].flatMap(([text, [name, values]]) => [name, combine(text, values)]),
  );
}

/** Adds up latency histograms. Their counts are cumulative, and each lists only the bounds at which its count rises. */
function addHistograms(histograms: readonly Buffer[]): Buffer {
  const steps = histograms.map((histogram) =>
    pairsOf(histogram).map(([bound, count]) => [numberOf(bound), numberOf(count)] as const),
  );
  const bounds = [...new Set(steps.flat().map(([bound]) => bound))].sort((a, b) => a - b);
  const countAt = (bound: number): number =>
    sum(steps.map((list) => list.findLast(([step]) => step <= bound)?.[1] ?? 0));
  return withElements(
    histograms[0] as Buffer,
    bounds.flatMap((bound) => [integer(bound), integer(countAt(bound))]),
  );
}

function randomKey(replies: readonly Buffer[]): Buffer {
  const keys = replies.filter((reply) => !isNil(reply));
  return (keys.length > 0 ? keys[randomInt(keys.length)] : replies[0]) as Buffer;
}

function newestSlowCommands(replies: readonly Buffer[], { frame }: Command): Buffer {
  const count = frame.count > 2 ? Number(frame.text(2)) : SLOWLOG_DEFAULT_COUNT;
  const timeOf = (entry: Buffer): number => numberOf(elementsOf(entry)[1] as Buffer);
  const entries = replies.flatMap(elementsOf).sort((a, b) => timeOf(b) - timeOf(a));
  return withElements(replies[0] as Buffer, count < 0 ? entries : entries.slice(0, count));
}

function runningFunction(replies: readonly Buffer[]): Buffer {
  return (
    replies.find((reply) => !isNil(fieldOf(reply, 'running_script') as Buffer)) ?? (replies[0] as Buffer)
  );
}

/** The merge function for each such command. It is given at least two replies, none of them an error. */
export const SPECIAL_MERGES: Readonly<
  Record<string, (replies: readonly Buffer[], command: Command) => Buffer>
> = {
  randomkey: randomKey,
  'slowlog|get': newestSlowCommands,
  'memory|stats': addUp,
  'latency|histogram': addUp,
  'function|stats': runningFunction,
};
