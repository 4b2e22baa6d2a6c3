/**
 * Finds the replicas that Sentinel could promote.
 *
 * Neither list of replicas is enough. The master's list includes replicas of priority 0 and omits those with
 * a broken link. Sentinel's list omits unannounced replicas and can be ten seconds old. Where the lists
 * disagree, the replica itself is asked.
 */
import type { ServerAccess } from '../common/access.js';
import { type Address, formatAddress } from '../common/address.js';
import { infoField } from '../common/info.js';
import { ControlClient, fieldsOf } from './control-client.js';
import { type ConnectedReplica, type ReplicationInfo, replicasAtOffset } from './replication-info.js';
import type { ReplicaReport } from './sentinel-queries.js';
import type { Sentinels } from './sentinels.js';

const REPLY_TIMEOUT_MS = 500;
/** Sentinel does not promote a replica after five seconds of silence. A master rounds that time down. */
const MAX_SILENT_SECONDS = 6;
/** Sentinel does not promote a replica whose link has been broken for this many times `down-after-milliseconds`. */
const BROKEN_LINK_PERIODS = 10;
/** Sentinel does not promote a replica whose last INFO is older than this. */
const INFO_VALID_MS = 30_000;

export type ReplicaState =
  /** The node replicates the master, or did until its link broke. */
  | 'replica'
  /** The node is waiting for a full sync. */
  | 'syncing'
  /** The node reports the master role, as a former master does until Sentinel demotes it. */
  | 'master';

export interface Promotable {
  readonly address: Address;
  readonly state: ReplicaState;
  /** The replica's own INFO, if it was asked and has answered. */
  readonly info: string | undefined;
}

export interface PromotableSet {
  readonly replicas: readonly Promotable[];
  /** Every replica that Sentinel lists, promotable or not. */
  readonly listed: readonly Address[];
  /** The unannounced replicas that were found, with the `run_id` of each that answered. */
  readonly unlisted: readonly (string | undefined)[];
}

/** What the master and Sentinel say of one address. */
interface KnownReplica {
  readonly address: Address;
  report?: ReplicaReport;
  connected?: ConnectedReplica;
}

/** Whether a replica's own INFO shows that it has reached `offset` in the master's replication stream. */
export function hasReachedOffset(info: string, master: ReplicationInfo, offset: number): boolean {
  return (
    infoField(info, 'master_replid') === master.replicationId &&
    Number(infoField(info, 'slave_repl_offset')) >= offset
  );
}

/** Returns the replicas that are not known to have reached `offset`. */
export function replicasBehind(
  replicas: readonly Promotable[],
  master: ReplicationInfo,
  offset: number,
): Promotable[] {
  const acknowledged = replicasAtOffset(master, offset).map(({ address }) => formatAddress(address));
  return replicas.filter(
    ({ address, info }) =>
      !acknowledged.includes(formatAddress(address)) && !(info && hasReachedOffset(info, master, offset)),
  );
}

/** Returns a replica's state, or undefined if Sentinel would not promote the replica. */
function stateOf(
  { report, connected }: KnownReplica,
  info: string | undefined,
  maxLinkDownMs: number,
): ReplicaState | undefined {
  // Sentinel goes by the priority that it last read, so a replica is ruled out only when both say 0.
  const priority = info && infoField(info, 'slave_priority');
  const isUp =
    info === undefined && report === undefined && (connected?.lag ?? Infinity) < MAX_SILENT_SECONDS;
  if (!report?.promotable && !isUp && (priority === undefined || priority === '0')) return undefined;
  if (connected !== undefined) return connected.online ? 'replica' : 'syncing';
  if (info === undefined) return report?.linked ? 'replica' : 'syncing';
  if (infoField(info, 'role') === 'master') return 'master';

  // Redis reports -1 for a replica that has never had a link.
  const brokenMs = 1000 * Number(infoField(info, 'master_link_down_since_seconds') ?? 0);
  if (brokenMs > maxLinkDownMs) return undefined;
  return brokenMs < 0 ? 'syncing' : 'replica';
}

/** Finds the promotable replicas of one master, and remembers unannounced and silent replicas between calls. */
export class PromotableFinder {
  /** The unannounced replicas. Nothing else gives the address of such a replica once its link breaks. */
  private remembered: readonly Address[] = [];
  /** The replicas that did not answer last time, and whether each is being asked again just now. */
  private readonly silent = new Map<string, boolean>();

  constructor(
    private readonly name: string,
    private readonly sentinels: Sentinels,
    private readonly access: () => ServerAccess,
  ) {}

  async find(master: ReplicationInfo): Promise<PromotableSet> {
    const reports = (await this.sentinels.replicas(this.name)) ?? [];
    const known = new Map<string, KnownReplica>();
    const entryFor = (address: Address): KnownReplica => {
      const name = formatAddress(address);
      if (!known.has(name)) known.set(name, { address });
      return known.get(name) as KnownReplica;
    };
    for (const report of reports) entryFor(report.address).report = report;
    // A replica without a port is a tool, such as an import or `redis-cli --rdb`.
    for (const connected of master.replicas)
      if (connected.address.port > 0) entryFor(connected.address).connected = connected;
    for (const address of this.remembered) entryFor(address);
    for (const name of this.silent.keys()) if (!known.has(name)) this.silent.delete(name);

    const answers = await Promise.all(
      [...known.values()].map(async (seen) => {
        const isPlain = seen.report?.promotable && seen.connected !== undefined;
        const info = isPlain ? undefined : await this.ask(seen.address);
        return { seen, info, runId: info && infoField(info, 'run_id') };
      }),
    );
    // A remembered replica is forgotten once it is down or no longer replicates this master.
    const asked = answers.filter(
      ({ seen, info }) => seen.report ?? seen.connected ?? (info && hasReachedOffset(info, master, 0)),
    );
    const unlisted = asked.filter(({ seen }) => seen.report === undefined);
    this.remembered = unlisted.map(({ seen }) => seen.address);

    const downAfterMs = this.sentinels.bestFor(this.name)?.masters?.get(this.name)?.downAfterMs;
    const replicas = asked.flatMap(({ seen, info, runId }): Promotable[] => {
      const state = stateOf(seen, info, BROKEN_LINK_PERIODS * (downAfterMs ?? Infinity));
      // Sentinel may know a replica by a host name, and the master by its IP address.
      const twin = asked.find((other) => runId && other.runId === runId && other.seen.connected);
      const { address } = seen.connected ?? twin?.seen ?? seen;
      return state === undefined ? [] : [{ address, state, info }];
    });
    const listedIds = asked.filter(({ seen }) => seen.report).map(({ runId }) => runId);
    return {
      replicas: [...new Map(replicas.map((replica) => [formatAddress(replica.address), replica])).values()],
      listed: reports.map(({ address }) => address),
      unlisted: unlisted.map(({ runId }) => runId).filter((runId) => !runId || !listedIds.includes(runId)),
    };
  }

  /**
   * Whether Sentinel may promote an unannounced replica that `find` missed because it is not connected to the
   * master. Sentinel counts such a replica even when it is long dead. Only INFO-CACHE shows whether it is
   * alive, so without the right to run INFO-CACHE the answer is true.
   */
  async mayMissReplicas({ listed, unlisted }: PromotableSet): Promise<boolean> {
    const { name } = this;
    const misses = this.sentinels.bestFor(name)?.ask(async (sentinel) => {
      const list = async (...args: string[]) =>
        (await sentinel.call<string[][]>('SENTINEL', ...args)).map(fieldsOf);
      const count = Number(
        (await list('masters')).find((fields) => fields.name === name)?.['num-slaves'] ?? 0,
      );
      if (count <= listed.length) return false;

      const seen = [...unlisted, ...(await list('replicas', name)).map(({ runid }) => runid)];
      const cache = await sentinel
        .call<[string, [ageMs: number, info: string | null][]]>('SENTINEL', 'INFO-CACHE', name)
        .catch(() => undefined);
      if (cache === undefined) return count > seen.length;
      // The first entry is the master's.
      const unseen = cache[1]
        .slice(1)
        .flatMap(([ageMs, info]) => (info !== null && ageMs <= INFO_VALID_MS ? info : []))
        .filter(
          (info) => infoField(info, 'slave_priority') !== '0' && !seen.includes(infoField(info, 'run_id')),
        );
      return unseen.length > unlisted.filter((runId) => runId === undefined).length;
    });
    // An unreachable Sentinel is ignored, as it is in `find`.
    return (await misses?.catch(() => false)) ?? false;
  }

  /** Reads a replica's INFO. A replica that was silent last time is asked in the background, so it delays nothing. */
  private ask(address: Address): Promise<string | undefined> | undefined {
    const name = formatAddress(address);
    const wasSilent = this.silent.has(name);
    if (this.silent.get(name)) return undefined;
    if (wasSilent) this.silent.set(name, true);

    const client = new ControlClient(address, this.access());
    const answer = client
      .within(REPLY_TIMEOUT_MS, client.call<string>('INFO'))
      .catch(() => undefined)
      .then((info) => {
        client.close();
        if (info === undefined) this.silent.set(name, false);
        else this.silent.delete(name);
        return info;
      });
    return wasSilent ? undefined : answer;
  }
}
