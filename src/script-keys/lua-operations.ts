/** Models Lua's operators, loop counters and call results. */
import type * as Lua from 'luaparse';
import { concat, isPlain, number, UNKNOWN, union, type Value, type Values, valueAt } from './lua-values.js';

/** A loop over at most this many literal numbers is followed exactly. */
const MAX_EXACT_ITERATIONS = 16;

/** Returns whether an assignment target has the form `t[#t + n]`. */
export function isAppend(target: Lua.Expression): boolean {
  if (target.type !== 'IndexExpression' || target.base.type !== 'Identifier') return false;
  const { base, index } = target;
  if (index.type !== 'BinaryExpression' || index.operator !== '+' || index.left.type !== 'UnaryExpression')
    return false;
  const { operator, argument } = index.left;
  return operator === '#' && argument.type === 'Identifier' && argument.name === base.name;
}

export const isCall = (
  node: Lua.Expression,
): node is Lua.CallExpression | Lua.TableCallExpression | Lua.StringCallExpression =>
  node.type.endsWith('CallExpression');

/** Replaces the strings and numbers in a value with unknown text. Tables and functions are kept. */
export function widened(value: Value): Value {
  const kept = value.filter((option) => !isPlain(option));
  return kept.length === value.length ? value : [...kept, ...UNKNOWN];
}

export function merged(results: readonly Values[]): Values {
  if (results.length === 1) return results[0] as Values;
  const count = Math.max(0, ...results.map(({ fixed }) => fixed.length));
  const fixed = Array.from({ length: count }, (_, i) =>
    union(...results.map((values) => valueAt(values, i))),
  );
  const open = results.filter(({ rest }) => rest !== undefined);
  if (open.length === 0) return { fixed };
  return {
    fixed,
    rest: (i, step) => union(...open.map((it) => it.rest?.(i + count - it.fixed.length, step) ?? [])),
  };
}

const constantOf = ([only, other]: Value): number | undefined =>
  only?.kind === 'number' && only.step === 0 && other === undefined ? only.from : undefined;

export function counterOf(start: Value, end: Value, step: Value): Value {
  const [from, to, by] = [constantOf(start), constantOf(end), constantOf(step)];
  if (from === undefined || by === undefined || by < 1) return UNKNOWN;
  if (end.length === 1 && end[0]?.kind === 'length' && end[0].list === 'ARGV') return number(from, by);
  if (to === undefined || (to - from) / by >= MAX_EXACT_ITERATIONS) return UNKNOWN;
  return union(
    ...Array.from({ length: Math.max(Math.floor((to - from) / by) + 1, 0) }, (_, i) => number(from + i * by)),
  );
}

export function operate(operator: string, left: Value, right: Value): Value {
  if (operator === '..') return concat(left, right);
  if (/[=<>]/.test(operator)) return [];
  const added = constantOf(right);
  if (added === undefined || (operator !== '+' && operator !== '-')) return UNKNOWN;
  const change = operator === '+' ? added : -added;
  return union(...left.map((it) => (it.kind === 'number' ? number(it.from + change, it.step) : UNKNOWN)));
}
