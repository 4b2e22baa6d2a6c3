/** Reads the final state of a run, once its clients have stopped. */
import { batchIsOver } from '../support/moves.js';
import { until } from '../support/poll.js';
import { deleteLocations } from './data-faults.js';
import type { FaultContext } from './faults.js';
import type { History, Reading } from './history.js';
import { doubtsOf, readOutcomes, readThrough } from './inspect.js';
import type { ProxyProcess } from './proxies.js';

const REPAIR_MS = 45_000;

export async function readFinalState(
  context: Pick<FaultContext, 'deployment' | 'proxies' | 'clients' | 'random'>,
  needsDoubt: boolean,
): Promise<Pick<History, 'outcomes' | 'readings' | 'doubts'>> {
  const { deployment, proxies, clients, random } = context;
  const keys = clients.flatMap(({ keys, operations }) => [
    ...keys,
    ...operations.filter(({ kind }) => kind === 'remove').map(({ token }) => token),
  ]);
  // Each proxy starts at another key, so that each is the first to meet some of them.
  const readAll = (readers: readonly ProxyProcess[], inDoubt: boolean): Promise<Reading[]> =>
    Promise.all(
      readers.map(async (proxy, i) => {
        const start = random.below(keys.length);
        const lists = await readThrough(proxy, [...keys.slice(start), ...keys.slice(0, start)]);
        return { proxy: `proxy ${i + 1}`, inDoubt, lists };
      }),
    );

  // The repair of the last fault may have ended before the clients stopped.
  if (needsDoubt && (await doubtsOf(deployment)).length === 0) await deleteLocations(context);
  const early = await readAll(proxies.running, needsDoubt || (await doubtsOf(deployment)).length > 0);

  const newProxy = await proxies.startOne();
  const isRepaired = async () => (await doubtsOf(deployment)).length === 0;
  const doubts = await until(isRepaired, { timeout: REPAIR_MS }).then(
    () => [],
    () => doubtsOf(deployment),
  );
  await batchIsOver(deployment);
  const outcomes = await readOutcomes(deployment, keys);
  const late = await readAll([...proxies.running, newProxy], false);
  return { outcomes, readings: [...early, ...late], doubts };
}
