/** Finishes or undoes a batch whose mover has failed, using only the batch record in the locator. */

import { groupBy } from '../common/collections.js';
import { areOneServer } from '../routing/locator/bucket-aliases.js';
import type { Bucket } from '../topology/bucket.js';
import { existingKeys, remove } from './bucket-scripts.js';
import { MoverConnections } from './connections.js';
import { type Deployment, onLocator } from './deployment.js';
import { killNamed } from './fence.js';
import { END, GIVE_UP, RENEW, TAKE_OVER } from './move-scripts.js';
import { unpack } from './packing.js';

/** Any process may take over a batch whose owner has not renewed the lease for this long. */
export const LEASE_MS = 2500;
const RENEW_MS = 500;
/** The prefix added to the kind of a batch that was found on a locator which had lost entries. */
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

/** Deletes from `loser` the given keys that `winner` also has. */
export async function removeDuplicates(
  connections: MoverConnections,
  winner: Bucket,
  loser: Bucket,
  names: readonly string[],
  onlyDb?: number,
): Promise<void> {
  const kept = await connections.run(winner, (redis) => existingKeys(redis, names));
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
 * Releases the keys of a batch that is overdue or belongs to `owner`, and deletes the surplus copies: from the source
 * if the locations were switched, and otherwise from the target. No other batch can begin until that is done.
 */
export async function recover(deployment: Deployment, owner = ''): Promise<void> {
  await deployment.state.review();
  const [id, storedKind = '', phase, from, to] = (await onLocator(deployment, GIVE_UP, owner)).map(String);
  if (id === undefined) return;
  const kind = storedKind.replace(RESTORED, '');
  const [source, target] = kind === 'mend' ? [to, from] : [from, to];
  const loser = phase === 'switched' ? source : target;
  // A bucket that Sentinel no longer knows is skipped below, because it is never read again.
  const written = { move: [loser], mend: [source, target] }[kind] ?? [];
  const winner = loser === source ? target : source;
  // The batch may be from an old dump, so a copy is deleted only if the other bucket has the key too.
  const isRestored = kind !== storedKind && written.length > 0;
  const buckets = (isRestored ? [source, target] : written)
    .map((name) => deployment.topology.bucket(name as string))
    .filter(({ gone }) => !gone);

  const connections = new MoverConnections(deployment);
  try {
    await connections.connect(...buckets);
    const [deposed, names, db] = await connections.runScript(
      TAKE_OVER,
      connections.name,
      id,
      LEASE_MS,
      phase as string,
    );
    if (deposed === undefined || names === undefined) return;
    // If the two bucket names now mean one server, the surplus copy is the only copy, and must stay.
    const isOneServer =
      written.length > 0 &&
      areOneServer(deployment.topology.bucket(from as string), deployment.topology.bucket(to as string));
    const onlyDb = db?.length ? Number(db) : undefined;
    await whileLeased(connections, id, async () => {
      await connections.waitForReplicas(deployment.locator.server);
      for (const bucket of buckets) {
        const isLoser = bucket.name === loser && !isOneServer;
        await connections.run(bucket, (redis) => killNamed(redis, deposed.toString().trim().split(' ')));
        if (isLoser && !isRestored)
          await connections.run(bucket, (redis) => remove(redis, unpack(names), onlyDb));
        const other = buckets.find(({ name }) => name === winner);
        if (isLoser && isRestored && other !== undefined)
          await removeDuplicates(connections, other, bucket, unpack(names), onlyDb);
        await connections.waitForReplicas(bucket);
      }
      await connections.runScript(END, connections.name, id);
    });
    deployment.log.warn(
      { batch: id, from, to },
      phase === 'switched' ? 'finished an interrupted move' : 'undid an interrupted move',
    );
  } finally {
    connections.close();
  }
}
