import { DATA_FAULTS } from './data-faults.js';
import type { Random } from './random.js';

/**
 * The fault for each round. Data faults take turns with the others, and have the last round, so that the run ends
 * during a repair. Each kind is used once before any of its sort is used again.
 */
export function schedule(faults: readonly string[], rounds: number, random: Random): string[] {
  const sorts = [true, false]
    .map((isData) => faults.filter((name) => name in DATA_FAULTS === isData))
    .filter((names) => names.length > 0)
    .map((names) => ({ names, deck: [] }));
  return Array.from({ length: rounds }, (_, i) => {
    const sort = sorts[(rounds - 1 - i) % sorts.length];
    if (sort.deck.length === 0) sort.deck = random.shuffled(sort.names);
    return sort.deck.pop();
  });
}
