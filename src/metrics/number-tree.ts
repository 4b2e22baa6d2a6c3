/** Numbers in any nesting of arrays and records. Every metric that is combined over workers has this form. */
export type NumberTree = number | readonly NumberTree[] | { readonly [name: string]: NumberTree };

function combine(trees: readonly NumberTree[], join: (a: number, b: number) => number): NumberTree {
  if (typeof trees[0] === 'number') return (trees as number[]).reduce((a, b) => join(a, b));
  const columns = new Map<string, NumberTree[]>();
  for (const [name, value] of trees.flatMap((tree) => Object.entries(tree)))
    columns.set(name, [...(columns.get(name) ?? []), value]);
  const entries = [...columns].map(([name, values]) => [name, combine(values, join)] as const);
  return Array.isArray(trees[0]) ? entries.map(([, value]) => value) : Object.fromEntries(entries);
}

/** Sums the trees field by field. A field that only some of the trees have is kept. */
export const addUp = <T extends NumberTree>(trees: readonly T[]): T => combine(trees, (a, b) => a + b) as T;

/** Takes the maximum of the trees field by field. */
export const maxOf = <T extends NumberTree>(trees: readonly T[]): T => combine(trees, Math.max) as T;

export const totalOf = (byName: Readonly<Record<string, number>>): number =>
  Object.values(byName).reduce((sum, value) => sum + value, 0);
