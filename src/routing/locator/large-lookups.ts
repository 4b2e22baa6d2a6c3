/** Splits a large lookup batch into round trips, so that no script keeps the locator busy for long. */
import { chunksOf } from '../../common/collections.js';
import type { Answer, Query } from './queries.js';

/**
 * Sends one query. Resolves to undefined if the proxy's copy of the deployment state is stale, which ends the batch.
 */
export type SendQuery = (query: Query) => Promise<Answer[] | undefined>;

async function inPieces(
  { shardKeyNames, intent }: Query,
  size: number,
  ask: SendQuery,
  anchor: readonly string[] = [],
): Promise<Answer[] | undefined> {
  const pieces: Answer[][] = [];
  for (const piece of chunksOf(shardKeyNames, size)) {
    const answers = await ask({ shardKeyNames: [...anchor, ...piece], intent });
    if (answers === undefined) return undefined;
    pieces.push(answers.slice(anchor.length));
  }
  return pieces.flat();
}

/** Places every piece together with the same shard key, choosing one that has a location if possible. */
async function togetherInPieces(
  { shardKeyNames }: Query,
  size: number,
  ask: SendQuery,
): Promise<Answer[] | undefined> {
  const found = await inPieces({ shardKeyNames, intent: 'read' }, size, ask);
  if (found === undefined) return undefined;
  const first = found.findIndex((answer) => answer !== null);
  if (found.some((answer) => answer !== null && answer !== found[first])) return found;
  return inPieces({ shardKeyNames, intent: 'together' }, size, ask, [
    shardKeyNames[Math.max(first, 0)] as string,
  ]);
}

export async function askInPieces(
  queries: readonly Query[],
  size: number,
  ask: SendQuery,
): Promise<Answer[] | undefined> {
  const all: Answer[][] = [];
  for (const query of queries) {
    const isDivided = query.intent === 'together' && query.shardKeyNames.length > size;
    const answers = await (isDivided ? togetherInPieces : inPieces)(query, size, ask);
    if (answers === undefined) return undefined;
    all.push(answers);
  }
  return all.flat();
}
