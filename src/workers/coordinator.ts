import { atMost, coalesced } from '../common/wait.js';
import type { Activity } from '../metrics/activity.js';
import { LinkClosed } from './link.js';
import type { CoordinatorMethods } from './protocol.js';
import type { WorkerProcess } from './worker-process.js';
import { WorkerTotals } from './worker-totals.js';

/** How long a CLIENT command waits for a worker. */
const TIMEOUT_MS = 5000;
const ACTIVITY_TIMEOUT_MS = 1000;

/**
 * Waits for a worker's answer, and throws on a timeout. Returns `ifEnded` for a worker that has ended, since
 * such a worker has no clients.
 */
async function answerOf<T>(child: WorkerProcess, answer: Promise<T>, ifEnded: T): Promise<T> {
  if (!(await atMost(TIMEOUT_MS, answer))) throw new Error(`worker ${child.index} does not answer`);
  return answer.catch((error: unknown) => (error instanceof LinkClosed ? ifEnded : Promise.reject(error)));
}

/**
 * The state that the workers share, kept in the primary process. The only Redis commands that involve the
 * coordinator are those about other clients.
 */
export class Coordinator {
  /** The workers that have been sent their assignment and have not ended, oldest first. */
  children: readonly WorkerProcess[] = [];
  readonly refreshMetrics: () => Promise<unknown> = coalesced(() =>
    Promise.all(this.children.map((child) => child.refreshMetrics())),
  );

  /** The worker that has each client, by client id. Ids are never reused, as in Redis. */
  private readonly clientIds = new Map<number, WorkerProcess>();
  private lastId = 0;
  private readonly totals: WorkerTotals;

  constructor(
    workers: number,
    private readonly maxClients: number,
  ) {
    this.totals = new WorkerTotals(workers);
  }

  add(child: WorkerProcess): void {
    this.children.find(({ silent }) => !silent)?.link.notify('shareScripts');
    this.children = [...this.children, child];
    this.shareBuffered();
  }

  remove(child: WorkerProcess): void {
    this.children = this.others(child);
    this.totals.retire(child);
    for (const [id, owner] of this.clientIds) if (owner === child) this.clientIds.delete(id);
    this.shareBuffered();
  }

  methodsFor(caller: WorkerProcess): CoordinatorMethods {
    const { clientIds } = this;
    const askOthers = <T>(question: (child: WorkerProcess) => Promise<T>, ifEnded: T): Promise<T[]> =>
      Promise.all(this.others(caller).map((child) => answerOf(child, question(child), ifEnded)));

    return {
      allocateClientId: () => {
        if (clientIds.size >= this.maxClients) return undefined;
        clientIds.set(++this.lastId, caller);
        return this.lastId;
      },
      releaseClientId: (id) => void clientIds.delete(id),
      hasClient: (id) => clientIds.has(id),
      listClients: async (filters) =>
        (await askOthers(({ link }) => link.call('listClients', filters), [])).flat(),
      killClients: async (filters) =>
        (await askOthers(({ link }) => link.call('killClients', filters), 0)).reduce((a, b) => a + b, 0),
      unblockClient: async (id, login, withError) => {
        const owner = clientIds.get(id);
        return (
          owner !== undefined &&
          answerOf(owner, owner.link.call('unblockClient', id, login, withError), false)
        );
      },
      // This call has no timeout, because the sender counts its unanswered calls and applies backpressure.
      invalidate: async (id, frame) =>
        (await clientIds
          .get(id)
          ?.link.call('invalidate', id, frame)
          .catch(() => false)) ?? false,
      shareScript: (body) => {
        for (const { link } of this.others(caller)) link.notify('followScript', body);
      },
      buffered: (bytes) => {
        caller.buffered = bytes;
        this.shareBuffered();
      },
      metrics: async () => {
        await this.refreshMetrics();
        // The caller may have no metrics on record yet. It has just made a call, so it is able to answer.
        caller.metrics ??= await caller.link.call('metrics');
        return this.totals.total(this.children);
      },
      activity: async () => {
        const parts: Activity[] = [];
        const asked = this.children.filter((child) => child === caller || !child.silent);
        const answers = asked.map(async ({ link }) => parts.push(await link.call('activity')));
        await atMost(ACTIVITY_TIMEOUT_MS, Promise.allSettled(answers));
        return parts;
      },
    };
  }

  private others(child: WorkerProcess): WorkerProcess[] {
    return this.children.filter((other) => other !== child);
  }

  private shareBuffered(): void {
    const total = this.children.reduce((sum, { buffered }) => sum + buffered, 0);
    for (const { link, buffered } of this.children) link.notify('bufferedElsewhere', total - buffered);
  }
}
