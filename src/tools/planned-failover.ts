/**
 * Implements `keyferry failover`, which loses no write even when the replica lags or clients write to Redis directly.
 */
import { setTimeout as sleep } from 'node:timers/promises';
import { pino } from 'pino';
import type { ServerAccess } from '../common/access.js';
import { type Address, formatAddress, sameAddress } from '../common/address.js';
import { messageOf, OperatorError } from '../common/errors.js';
import { quote } from '../common/quote.js';
import { ControlClient } from '../topology/control-client.js';
import {
  hasReachedOffset,
  type Promotable,
  PromotableFinder,
  replicasBehind,
} from '../topology/promotable.js';
import { parseReplication, type ReplicationInfo } from '../topology/replication-info.js';
import { Sentinels } from '../topology/sentinels.js';

const POLL_MS = 10;
const REPLY_TIMEOUT_MS = 2000;
/** Writes are paused once the replica is less than this far behind. */
const MAX_LAG_BEFORE_PAUSE_MS = 300;
const MAX_CATCH_UP_MS = 2000;
/**
 * The length of one CLIENT PAUSE. The pause is short and is renewed, so that it ends by itself if this process dies.
 */
const PAUSE_MS = 5000;
/** Once Sentinel has begun the failover, the command waits at least this long, whatever its timeout. */
const MIN_SWITCH_WAIT_MS = 15_000;

export interface PlannedFailoverOptions {
  readonly bucket: string;
  readonly sentinels: readonly Address[];
  readonly sentinelAccess: ServerAccess;
  readonly redisAccess: ServerAccess;
  readonly timeoutMs: number;
  readonly report: (step: string) => void;
}

export interface FailoverResult {
  readonly from: Address;
  readonly to: Address;
  readonly pausedMs: number;
}

const ask = <T>(node: ControlClient, ...args: [string, ...(string | number)[]]): Promise<T> =>
  node.within(REPLY_TIMEOUT_MS, node.call<T>(...args));

/** Polls until `find` returns a value or the deadline has passed. */
async function poll<T>(
  deadline: number,
  find: () => Promise<T | undefined> | T | undefined,
): Promise<T | undefined> {
  for (; ; await sleep(POLL_MS)) {
    const found = await find();
    if (found !== undefined || performance.now() >= deadline) return found;
  }
}

/** Runs one planned failover: pauses writes, waits for the replicas, and has Sentinel promote a replica. */
class Failover {
  private readonly sentinels: Sentinels;
  private readonly finder: PromotableFinder;
  private readonly nodes = new Map<string, ControlClient>();
  private readonly deadline: number;
  private readonly name: string;
  /** The replicas that had not caught up at the last attempt. */
  private late: readonly Promotable[] = [];

  constructor(private readonly options: PlannedFailoverOptions) {
    const log = pino({ level: 'silent' });
    this.sentinels = new Sentinels({
      seeds: options.sentinels,
      access: options.sentinelAccess,
      log,
      onChange: () => {},
    });
    this.deadline = performance.now() + options.timeoutMs;
    this.name = options.bucket;
    this.finder = new PromotableFinder(this.name, this.sentinels, () => options.redisAccess);
  }

  async run(): Promise<FailoverResult> {
    const from = await this.findMaster();
    const { report } = this.options;
    report(
      `${quote(this.name)} has its master at ${formatAddress(from)}; waiting for its replicas to come close`,
    );

    // Most of the catching up happens before the pause, and a pause that is too short is lifted and tried again. The
    // pause also blocks Sentinel's own messages, and Sentinel declares a master down if it stays silent.
    const downAfterMs = this.sentinels.bestFor(this.name)?.masters?.get(this.name)?.downAfterMs ?? 0;
    const catchUpMs = Math.min(MAX_CATCH_UP_MS, downAfterMs / 3);
    while (performance.now() < this.deadline) {
      if (!(await this.catchUp(from, MAX_LAG_BEFORE_PAUSE_MS))) continue;

      const pausedAt = performance.now();
      try {
        await this.pause(from);
        report('writes are paused; waiting for the replicas to have them all');
        if (!(await this.catchUp(from, catchUpMs))) continue;
        const to = await this.switchOver(from);
        return { from, to, pausedMs: Math.round(performance.now() - pausedAt) };
      } finally {
        await ask(this.node(from), 'CLIENT', 'UNPAUSE').catch(() => {});
      }
    }
    const late = this.late.map(({ address }) => formatAddress(address));
    if (late.length > 0) report(`still behind: ${late.join(', ')}`);
    throw new OperatorError(
      `the replicas of ${quote(this.name)} did not catch up in time; nothing was changed`,
    );
  }

  close(): void {
    this.sentinels.close();
    for (const node of this.nodes.values()) node.close();
  }

  private node(address: Address): ControlClient {
    const name = formatAddress(address);
    let node = this.nodes.get(name);
    if (node === undefined || node.ended) node = new ControlClient(address, this.options.redisAccess);
    this.nodes.set(name, node);
    return node;
  }

  private async findMaster(): Promise<Address> {
    await poll(this.deadline, () => (this.sentinels.view(this.name).settled ? true : undefined));
    const { claim, problem, failingOver } = this.sentinels.view(this.name);
    if (claim === undefined) throw new OperatorError(problem);
    if (failingOver) throw new OperatorError(`a failover of ${quote(this.name)} is already under way`);
    return claim.address;
  }

  /** Returns the replicas that Sentinel could promote. Sentinel may choose any, so all must be up to date. */
  private async candidates(master: ReplicationInfo): Promise<readonly Promotable[]> {
    const found = await this.finder.find(master);
    if (await this.finder.mayMissReplicas(found)) {
      throw new OperatorError(
        `Sentinel knows an unannounced replica of ${quote(this.name)} that does not follow the master, and might ` +
          'promote it; nothing was changed. Reconnect it, or stop it and run SENTINEL RESET on each Sentinel',
      );
    }
    if (found.replicas.length > 0) return found.replicas;
    throw new OperatorError(
      `${quote(this.name)} has no replica that Sentinel could promote; nothing was changed`,
    );
  }

  private async readMaster(address: Address): Promise<ReplicationInfo> {
    const master = parseReplication(await ask<string>(this.node(address), 'INFO', 'replication'));
    if (master.isMaster) return master;
    throw new OperatorError(`${formatAddress(address)} is no longer the master of ${quote(this.name)}`);
  }

  private async pause(master: Address): Promise<void> {
    await ask(this.node(master), 'CLIENT', 'PAUSE', PAUSE_MS, 'WRITE');
  }

  /**
   * Returns whether the replicas reach the master's current offset within the time. Each replica is asked
   * directly, because a paused master hears from its replicas only once a second.
   */
  private async catchUp(address: Address, withinMs: number): Promise<boolean> {
    const start = await this.readMaster(address);
    const replicas = await this.candidates(start);
    const allCaughtUp = async (): Promise<true | undefined> => {
      const late = replicasBehind(replicas, await this.readMaster(address), start.offset);
      const infos = await Promise.all(
        late.map((replica) => {
          const node = this.node(replica.address);
          return node.within(withinMs, node.call<string>('INFO', 'replication')).catch(() => '');
        }),
      );
      this.late = late.filter((_, i) => !hasReachedOffset(infos[i] as string, start, start.offset));
      return this.late.length === 0 || undefined;
    };
    return (await poll(performance.now() + withinMs, allCaughtUp)) === true;
  }

  private async switchOver(from: Address): Promise<Address> {
    const { name, sentinels, options } = this;
    const leader = sentinels.bestFor(name);
    if (leader === undefined) throw new OperatorError(sentinels.unreachableProblem);
    await leader.ask((sentinel) => sentinel.call('SENTINEL', 'FAILOVER', name));
    options.report('Sentinel is promoting a replica');
    await leader.refresh();

    const to = await poll(Math.max(this.deadline, performance.now() + MIN_SWITCH_WAIT_MS), async () => {
      const { claim, failingOver } = sentinels.view(name);
      if (claim !== undefined && !sameAddress(claim.address, from)) return claim.address;
      if (!failingOver)
        throw new OperatorError(`Sentinel gave up the failover of ${quote(name)}; its log says why`);
      await this.pause(from);
      return undefined;
    });
    if (to === undefined)
      throw new OperatorError(`Sentinel has not finished the failover of ${quote(name)} in time`);

    // The old master is demoted at once, because Sentinel would let it take writes for ten more seconds. As a replica
    // it refuses the paused writes, which tells the proxies that they can resend them to the new master.
    await ask(this.node(from), 'REPLICAOF', to.host, to.port);
    await ask(this.node(from), 'CONFIG', 'REWRITE').catch(() => {});
    return to;
  }
}

export async function plannedFailover(options: PlannedFailoverOptions): Promise<FailoverResult> {
  const failover = new Failover(options);
  try {
    return await failover.run();
  } catch (error) {
    if (error instanceof OperatorError) throw error;
    throw new OperatorError(`the failover of ${quote(options.bucket)} failed: ${messageOf(error)}`);
  } finally {
    failover.close();
  }
}
