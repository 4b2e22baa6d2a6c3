import { CONNECTION_FAULTS } from './connection-faults.js';
import { DATA_FAULTS } from './data-faults.js';
import { PROCESS_FAULTS } from './faults.js';
import { LAG_FAULTS } from './lag-faults.js';
import type { Random } from './random.js';
import { SENTINEL_FAULTS } from './sentinel-faults.js';

/** Faults during which every master goes on answering a new connection, so that a health check shows nothing. */
export const HIDDEN_FAULTS = { ...LAG_FAULTS, ...SENTINEL_FAULTS, ...CONNECTION_FAULTS };

export const FAULTS = { ...PROCESS_FAULTS, ...DATA_FAULTS, ...HIDDEN_FAULTS };

/** The category of fault for each round. The last is a data fault, so that the run ends during a repair. */
export const ROUND_CATEGORIES = [
  DATA_FAULTS,
  PROCESS_FAULTS,
  HIDDEN_FAULTS,
  DATA_FAULTS,
  PROCESS_FAULTS,
  DATA_FAULTS,
  HIDDEN_FAULTS,
  PROCESS_FAULTS,
  DATA_FAULTS,
];

/**
 * Returns the fault for each round. The categories are counted back from the last round, and repeat in a longer run.
 * Each fault is used once before any fault of its category is used again.
 */
export function schedule(faults: readonly string[], rounds: number, random: Random): string[] {
  const categories = ROUND_CATEGORIES.filter((category) => faults.some((name) => name in category));
  const unusedByCategory = new Map(categories.map((category) => [category, []]));
  return Array.from({ length: rounds }, (_, i) => {
    const category = categories.at(-1 - ((rounds - 1 - i) % categories.length));
    const unused = unusedByCategory.get(category);
    if (unused.length === 0) unused.push(...random.shuffled(faults.filter((name) => name in category)));
    return unused.pop();
  });
}
