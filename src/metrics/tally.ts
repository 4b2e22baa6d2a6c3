/** Numbers in any nesting of arrays and records. Every metric that is combined over workers has this form. */
export type Tally = number | readonly Tally[] | { readonly [name: string]: Tally };

function combine(trees: readonly Tally[], join: (a: number, b: number) => number): Tally {
  if (typeof trees[0] === 'number') return (trees as number[]).reduce((a, b) => join(a, b));
  const columns = new Map<string, Tally[]>();
  for (const [name, value] of trees.flatMap((tree) => Object.entries(tree)))
    columns.set(name, [...(columns.get(name) ?? []), value]);
  const entries = [...columns].map(([name, values]) => [name, combine(values, join)] as const);
  return Array.isArray(trees[0]) ? entries.map(([, value]) => value) : Object.fromEntries(entries);
}

/** Sums the trees field by field. A field that only some of the trees have is kept. */
export const addUp = <T extends Tally>(trees: readonly T[]): T => combine(trees, (a, b) => a + b) as T;

/** Takes the maximum of the trees field by field. */
export const largest = <T extends Tally>(trees: readonly T[]): T => combine(trees, Math.max) as T;

export const totalOf = (byName: Readonly<Record<string, number>>): number =>
  Object.values(byName).reduce((sum, value) => sum + value, 0);
