/** Finishes or undoes a batch whose mover has failed, from what the locator says alone. */

import { remove } from './bucket-scripts.js';
import { Crew } from './crew.js';
import { killNamed } from './fence.js';
import { END, GIVE_UP, RENEW, TAKE_OVER } from './move-scripts.js';
import { unpack } from './packing.js';
import { onLocator, type Site } from './site.js';

/** A batch whose owner is silent for this long may be taken over by anyone. */
export const LEASE_MS = 2500;
const RENEW_MS = 500;

/** Keeps a batch from being taken over while `work` runs. */
export async function whileLeased<T>(crew: Crew, batch: string, work: () => Promise<T>): Promise<T> {
  const renew = (): void => void onLocator(crew.site, RENEW, crew.name, batch, LEASE_MS).catch(() => {});
  const timer = setInterval(renew, RENEW_MS);
  try {
    return await work();
  } finally {
    clearInterval(timer);
  }
}

/**
 * Frees the keys of a batch that is overdue, or is `owner`'s, and deletes the copies that lost: the target's if
 * the locations were not switched, and otherwise the source's. No other batch can begin until that is done.
 */
export async function recover(site: Site, owner = ''): Promise<void> {
  const [id, kind, phase, from, to] = (await onLocator(site, GIVE_UP, owner)).map(String);
  if (id === undefined) return;
  const [source, target] = kind === 'mend' ? [to, from] : [from, to];
  const loser = phase === 'switched' ? source : target;
  // A bucket that Sentinel has dropped is never read again.
  const written = { move: [loser], mend: [source, target] }[kind as string] ?? [];
  const buckets = written
    .map((name) => site.topology.bucket(name as string))
    .filter(({ disowned }) => !disowned);

  const crew = new Crew(site);
  try {
    await crew.join(...buckets);
    const [deposed, names, db] = await crew.step(TAKE_OVER, crew.name, id, LEASE_MS, phase as string);
    if (deposed === undefined || names === undefined) return;
    await whileLeased(crew, id, async () => {
      await crew.replicate(site.locator.bucket);
      for (const bucket of buckets) {
        await crew.run(bucket, (redis) => killNamed(redis, deposed.toString().trim().split(' ')));
        if (bucket.name === loser)
          await crew.run(bucket, (redis) =>
            remove(redis, unpack(names), db?.length ? Number(db) : undefined),
          );
        await crew.replicate(bucket);
      }
      await crew.step(END, crew.name, id);
    });
    site.log.warn(
      { batch: id, from, to },
      phase === 'switched' ? 'finished an interrupted move' : 'undid an interrupted move',
    );
  } finally {
    crew.close();
  }
}
