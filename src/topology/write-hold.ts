import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from 'pino';
import type { ServerAccess } from '../common/access.js';
import { type Address, formatAddress } from '../common/address.js';
import { messageOf } from '../common/errors.js';
import { infoField } from '../common/info.js';
import { ControlClient, isReplyError } from './control-client.js';

const POLL_MS = 50;
const REPLY_TIMEOUT_MS = 2000;
/**
 * The wait before demoting the old master. By then other replicas have connected, or `keyferry failover` has
 * demoted it.
 */
const DEMOTE_AFTER_MS = 1000;
/** The wait between demoting the old master and closing its clients, so that no proxy still expects a reply. */
const DISCONNECT_AFTER_MS = 1500;

/** Commands that count as writes but change nothing. The proxy's minimal rights on any server allow one of them. */
const TRIAL_WRITES = [
  ['EVAL', '#!lua\nreturn 0', '0'],
  ['FUNCTION', 'RESTORE', ''],
] as const;

/** Returns the number of good replicas, or undefined unless `min-replicas-to-write` is set. */
export function goodReplicas(replicationInfo: string): number | undefined {
  const count = infoField(replicationInfo, 'min_slaves_good_slaves');
  return count === undefined ? undefined : Number(count);
}

export interface WriteHoldOptions {
  readonly master: Address;
  /** The old master, if it was up when Sentinel replaced it. */
  readonly former: Address | undefined;
  readonly access: ServerAccess;
  readonly limitMs: number;
  readonly log: Logger;
  /** Whether Sentinel still names `master`, with no failover under way. */
  isCurrent(): boolean;
}

const ask = <T>(node: ControlClient, ...args: readonly [string, ...(string | number)[]]): Promise<T> =>
  node.within(REPLY_TIMEOUT_MS, node.call<T>(...args));

/** Waits while a new master with `min-replicas-to-write` refuses writes because its replicas have not connected yet. */
export class WriteHold {
  /** Resolves when the master takes writes, the time is up, or `end` is called. */
  readonly ended: Promise<void>;
  private resolve!: () => void;
  private readonly timer: NodeJS.Timeout;
  private client: ControlClient | undefined;
  private over = false;

  constructor(private readonly options: WriteHoldOptions) {
    this.ended = new Promise((resolve) => {
      this.resolve = resolve;
    });
    this.timer = setTimeout(() => {
      options.log.error(
        'the new master has too few replicas for min-replicas-to-write; writes fail until it has',
      );
      this.end();
    }, options.limitMs);
    void this.poll();
  }

  end(): void {
    this.over = true;
    clearTimeout(this.timer);
    this.client?.close();
    this.resolve();
  }

  private async poll(): Promise<void> {
    const { master, access, isCurrent } = this.options;
    const demoteAt = performance.now() + DEMOTE_AFTER_MS;
    for (let { former } = this.options; !this.over; await sleep(POLL_MS)) {
      if (this.client === undefined || this.client.ended) this.client = new ControlClient(master, access);
      const info = await ask<string>(this.client, 'INFO', 'replication').catch(() => undefined);
      if (info === undefined) continue;
      if (goodReplicas(info) !== 0 && !(await this.refusesWrites(this.client))) return this.end();
      if (former !== undefined && performance.now() >= demoteAt && isCurrent()) {
        void this.demote(former, info);
        former = undefined;
      }
    }
  }

  /** Tries a write, because INFO does not say how many replicas are enough. */
  private async refusesWrites(master: ControlClient): Promise<boolean> {
    const refusals = TRIAL_WRITES.map(([command, ...args]) =>
      ask(master, command, ...args).then(
        () => false,
        (error) => !isReplyError(error) || messageOf(error).startsWith('NOREPLICAS'),
      ),
    );
    return (await Promise.all(refusals)).includes(true);
  }

  /**
   * Makes the old master a replica of the new master, ten seconds before Sentinel would.
   *
   * The old master must not have been promoted again. A promotion changes the replication id, so its id must
   * be the one that the new master was promoted from. Sentinel closes the connections of a node that it
   * reconfigures, so REPLICAOF cannot follow a check that has become stale.
   */
  private async demote(former: Address, masterInfo: string): Promise<void> {
    const { master, access, log, isCurrent } = this.options;
    const node = new ControlClient(former, access);
    const fields = { node: formatAddress(former) };
    try {
      const info = await ask<string>(node, 'INFO', 'replication');
      const wasReplaced =
        infoField(masterInfo, 'role') === 'master' &&
        infoField(info, 'role') === 'master' &&
        infoField(info, 'master_replid') === infoField(masterInfo, 'master_replid2');
      if (!wasReplaced || this.over || !isCurrent()) return;
      await ask(node, 'REPLICAOF', master.host, master.port);
      log.warn(fields, 'made the old master a replica, since the new one takes no writes without it');
      // These are Sentinel's remaining steps. Closing direct clients makes them look for the new master.
      await ask(node, 'CONFIG', 'REWRITE').catch(() => {});
      await sleep(DISCONNECT_AFTER_MS);
      await Promise.allSettled(['normal', 'pubsub'].map((type) => ask(node, 'CLIENT', 'KILL', 'TYPE', type)));
    } catch (error) {
      log.warn(
        { ...fields, problem: messageOf(error) },
        'writes wait until Sentinel makes the old master a replica',
      );
    } finally {
      node.close();
    }
  }
}
