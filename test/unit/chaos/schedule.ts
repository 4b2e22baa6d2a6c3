import { CONNECTION_FAULTS } from '../../chaos/connection-faults.js';
import { DATA_FAULTS } from '../../chaos/data-faults.js';
import { PROCESS_FAULTS } from '../../chaos/faults.js';
import { LAG_FAULTS } from '../../chaos/lag-faults.js';
import type { Random } from '../../chaos/random.js';
import { SENTINEL_FAULTS } from '../../chaos/sentinel-faults.js';

/** Faults during which every master goes on answering a new connection, so that a health check shows nothing. */
export const HIDDEN_FAULTS = { ...LAG_FAULTS, ...SENTINEL_FAULTS, ...CONNECTION_FAULTS };

export const FAULTS = { ...PROCESS_FAULTS, ...DATA_FAULTS, ...HIDDEN_FAULTS };

/** The sort of fault for each round of a run. The last is a data fault, so that the run ends during a repair. */
export const TURNS = [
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
 * The fault for each round. The turns are counted back from the last round, and repeat in a longer run. Each kind is
 * used once before any of its sort is used again.
 */
export function schedule(faults: readonly string[], rounds: number, random: Random): string[] {
  const turns = TURNS.filter((sort) => faults.some((name) => name in sort));
  const decks = new Map(turns.map((sort) => [sort, []]));
  return Array.from({ length: rounds }, (_, i) => {
    const sort = turns.at(-1 - ((rounds - 1 - i) % turns.length));
    const deck = decks.get(sort);
    if (deck.length === 0) deck.push(...random.shuffled(faults.filter((name) => name in sort)));
    return deck.pop();
  });
}
