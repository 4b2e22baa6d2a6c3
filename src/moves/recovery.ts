/** Finishes or undoes a batch whose mover has failed, from what the locator says alone. */

import { groupBy } from '../common/pieces.js';
import { areOneServer } from '../routing/locator/second-names.js';
import type { Bucket } from '../topology/bucket.js';
import { present, remove } from './bucket-scripts.js';
import { MoverConnections } from './connections.js';
import { type Deployment, onLocator } from './deployment.js';
import { killNamed } from './fence.js';
import { END, GIVE_UP, RENEW, TAKE_OVER } from './move-scripts.js';
import { unpack } from './packing.js';

/** A batch whose owner is silent for this long may be taken over by anyone. */
export const LEASE_MS = 2500;
const RENEW_MS = 500;
/** What comes before the kind of a batch that was found on a locator which had lost entries. */
const RESTORED = 'restored ';

/** Keeps a batch from being taken over while `work` runs. */
export async function whileLeased<T>(
  connections: MoverConnections,
  batch: string,
  work: () => Promise<T>,
): Promise<T> {
  const renew = (): void =>
    void onLocator(connections.deployment, RENEW, connections.name, batch, LEASE_MS).catch(() => {});
  const timer = setInterval(renew, RENEW_MS);
  try {
    return await work();
  } finally {
    clearInterval(timer);
  }
}

/** Deletes from `loser` those of the keys that `winner` has too. */
export async function removeDuplicates(
  connections: MoverConnections,
  winner: Bucket,
  loser: Bucket,
  names: readonly string[],
  onlyDb?: number,
): Promise<void> {
  const kept = await connections.run(winner, (redis) => present(redis, names));
  for (const [db, keys] of groupBy(kept, (key) => key.db)) {
    if (db === (onlyDb ?? db))
      await connections.run(loser, (redis) =>
        remove(
          redis,
          keys.map(({ name }) => name),
          db,
        ),
      );
  }
}

/**
 * Frees the keys of a batch that is overdue, or is `owner`'s, and deletes the copies that lost: the target's if
 * the locations were not switched, and otherwise the source's. No other batch can begin until that is done.
 */
export async function recover(deployment: Deployment, owner = ''): Promise<void> {
  await deployment.state.review();
  const [id, storedKind = '', phase, from, to] = (await onLocator(deployment, GIVE_UP, owner)).map(String);
  if (id === undefined) return;
  const kind = storedKind.replace(RESTORED, '');
  const [source, target] = kind === 'mend' ? [to, from] : [from, to];
  const loser = phase === 'switched' ? source : target;
  // A bucket that Sentinel has dropped is never read again.
  const written = { move: [loser], mend: [source, target] }[kind] ?? [];
  const winner = loser === source ? target : source;
  // The batch may be from an old dump, so a copy is deleted only if the other bucket has the key too.
  const isRestored = kind !== storedKind && written.length > 0;
  const buckets = (isRestored ? [source, target] : written)
    .map((name) => deployment.topology.bucket(name as string))
    .filter(({ disowned }) => !disowned);

  const connections = new MoverConnections(deployment);
  try {
    await connections.join(...buckets);
    const [deposed, names, db] = await connections.step(
      TAKE_OVER,
      connections.name,
      id,
      LEASE_MS,
      phase as string,
    );
    if (deposed === undefined || names === undefined) return;
    // If the two names have come to mean one server, the losing copy is the only one.
    const isOneServer =
      written.length > 0 &&
      areOneServer(deployment.topology.bucket(from as string), deployment.topology.bucket(to as string));
    const onlyDb = db?.length ? Number(db) : undefined;
    await whileLeased(connections, id, async () => {
      await connections.replicate(deployment.locator.bucket);
      for (const bucket of buckets) {
        const isLoser = bucket.name === loser && !isOneServer;
        await connections.run(bucket, (redis) => killNamed(redis, deposed.toString().trim().split(' ')));
        if (isLoser && !isRestored)
          await connections.run(bucket, (redis) => remove(redis, unpack(names), onlyDb));
        const other = buckets.find(({ name }) => name === winner);
        if (isLoser && isRestored && other !== undefined)
          await removeDuplicates(connections, other, bucket, unpack(names), onlyDb);
        await connections.replicate(bucket);
      }
      await connections.step(END, connections.name, id);
    });
    deployment.log.warn(
      { batch: id, from, to },
      phase === 'switched' ? 'finished an interrupted move' : 'undid an interrupted move',
    );
  } finally {
    connections.close();
  }
}
