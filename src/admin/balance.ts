/** The largest and the smallest bucket may differ by this share of the mean. */
export const TOLERANCE = 0.05;
/** Each bucket is brought this close to the mean, which leaves a little room for whole keys and for traffic. */
const AIM = 0.022;

export interface LoadTransfer {
  readonly from: number;
  readonly to: number;
  readonly amount: number;
}

const sum = (numbers: readonly number[]): number => numbers.reduce((a, b) => a + b, 0);

export function spreadOf(loads: readonly number[]): number {
  return sum(loads) === 0 ? 0 : ((Math.max(...loads) - Math.min(...loads)) * loads.length) / sum(loads);
}

/** Returns whether the loads are within `TOLERANCE`, or differ by only one key, which cannot be evened out. */
export function isBalanced(loads: readonly number[]): boolean {
  return spreadOf(loads) <= TOLERANCE || Math.max(...loads) - Math.min(...loads) <= 1;
}

/**
 * Returns the smallest transfers, in whole units, that bring every load close to the mean. No bucket both
 * gives and receives.
 */
export function planTransfers(loads: readonly number[]): LoadTransfer[] {
  if (isBalanced(loads)) return [];
  const mean = sum(loads) / loads.length;
  const narrow = Math.floor(mean * (1 + AIM)) - Math.ceil(mean * (1 - AIM)) < 2;
  const low = narrow ? Math.floor(mean) : Math.ceil(mean * (1 - AIM));
  const high = narrow ? Math.ceil(mean) : Math.floor(mean * (1 + AIM));

  // Each load is first clamped to the band from `low` to `high`. If that changes the total, the emptiest
  // buckets take more, or the fullest buckets give more, until the totals match.
  const goals = loads.map((load) => Math.min(Math.max(load, low), high));
  let surplus = sum(loads) - sum(goals);
  const order = loads
    .map((_, i) => i)
    .sort((a, b) => Math.sign(surplus) * ((loads[a] as number) - (loads[b] as number)));
  for (const i of order) {
    const goal = goals[i] as number;
    const change =
      surplus > 0 ? Math.min(surplus, Math.ceil(mean) - goal) : Math.max(surplus, Math.floor(mean) - goal);
    if (Math.sign(change) !== Math.sign(surplus)) continue;
    goals[i] = goal + change;
    surplus -= change;
  }

  const excess = loads.map((load, i) => load - (goals[i] as number));
  const transfers: LoadTransfer[] = [];
  for (const from of loads.keys()) {
    for (const to of loads.keys()) {
      const amount = Math.min(excess[from] as number, -(excess[to] as number));
      if (amount <= 0) continue;
      transfers.push({ from, to, amount });
      excess[from] = (excess[from] as number) - amount;
      excess[to] = (excess[to] as number) + amount;
    }
  }
  return transfers;
}
