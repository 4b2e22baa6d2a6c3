/** Numbers in any nesting of arrays and records: the form of every figure that is combined over workers. */
export type Tally = number | readonly Tally[] | { readonly [name: string]: Tally };

function combine(tallies: readonly Tally[], join: (a: number, b: number) => number): Tally {
  if (typeof tallies[0] === 'number') return (tallies as number[]).reduce((a, b) => join(a, b));
  const columns = new Map<string, Tally[]>();
  for (const [name, value] of tallies.flatMap((tally) => Object.entries(tally)))
    columns.set(name, [...(columns.get(name) ?? []), value]);
  const entries = [...columns].map(([name, values]) => [name, combine(values, join)] as const);
  return Array.isArray(tallies[0]) ? entries.map(([, value]) => value) : Object.fromEntries(entries);
}

/** The sum in each place. A place that only some of the tallies have is kept. */
export const addUp = <T extends Tally>(tallies: readonly T[]): T => combine(tallies, (a, b) => a + b) as T;

export const largest = <T extends Tally>(tallies: readonly T[]): T => combine(tallies, Math.max) as T;

export const totalOf = (byName: Readonly<Record<string, number>>): number =>
  Object.values(byName).reduce((sum, value) => sum + value, 0);
