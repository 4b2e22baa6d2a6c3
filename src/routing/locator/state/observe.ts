/** Reads the facts about the locator and the buckets that `review` compares with the deployment state. */
import type { ServerAccess } from '../../../common/access.js';
import { formatAddress } from '../../../common/address.js';
import { infoField, keyCountOf } from '../../../common/info.js';
import { atMost } from '../../../common/wait.js';
import type { Bucket } from '../../../topology/bucket.js';
import { ControlClient, fieldsOf } from '../../../topology/control-client.js';
import type { Topology } from '../../../topology/topology.js';
import type { Locator } from '../locator.js';
import { type ProxyDescription, parseState, type State } from './state.js';
import { READ_STATE } from './state-scripts.js';

const INFO_TIMEOUT_MS = 1000;
/** A locator that may evict is assumed to be evicting until its memory use falls below this fraction of `maxmemory`. */
const NEARLY_FULL_RATIO = 0.8;

export interface RedisProcess {
  readonly runId: string;
  readonly address: string;
  readonly uptimeMs: number;
  /** The process continues the replication history of an earlier master. */
  readonly wasReplica: boolean;
}

export interface BucketProcess extends RedisProcess {
  readonly hasKeys: boolean;
}

export interface BucketLists {
  readonly members: readonly string[];
  readonly closed: Readonly<Record<string, string | undefined>>;
  readonly roster: readonly string[];
}

export interface LocatorFacts {
  readonly state: State | undefined;
  /** Empty when there is no state. */
  readonly stateId: string;
  /** The locator's clock, in milliseconds since 1970. */
  readonly now: number;
  readonly process: RedisProcess;
  /** The number of keys in the last dump that the locator loaded. A change reveals a rollback without a restart. */
  readonly loadedKeys: number;
  readonly changes: number;
  /** Undefined under a `volatile-*` policy, which cannot evict locations because they have no expiry. */
  readonly evictedKeys: number | undefined;
  /** The locator's eviction policy and `maxmemory` allow it to evict locations. */
  readonly mayEvict: boolean;
  readonly isNearlyFull: boolean;
  /** How far the number of locations in the locator is below the recorded count. */
  readonly missingLocations: number;
  /** Checked only when the locator has no state. */
  readonly hasLocations: boolean;
  /** The `rule` key, from which a release that predates the deployment state reads the shard-key rule. */
  readonly lastRule: string | null;
  /** A proxy of a release that predates the deployment state has registered since the state was written. */
  readonly olderProxyRegistered: boolean;
  readonly proxies: readonly ProxyDescription[];
  readonly lists: BucketLists;
}

function processOf(info: string, address: string): RedisProcess {
  return {
    runId: infoField(info, 'run_id') ?? '',
    address,
    // Redis rounds its uptime down to seconds.
    uptimeMs: 1000 * (Number(infoField(info, 'uptime_in_seconds')) + 1),
    wasReplica: /[^0]/.test(infoField(info, 'master_replid2') ?? ''),
  };
}

const hasKeys = (info: string): boolean => keyCountOf(info) > 0 || infoField(info, 'loading') === '1';

/** Whether a bucket is drained. A member is open, whatever else is stored for it. */
export const isDrained = ({ members, closed }: BucketLists, name: string): boolean =>
  closed[name] === 'drained' && !members.includes(name);

export const addressOf = ({ master }: Bucket): string => (master ? formatAddress(master) : '');

export async function observeLocator(topology: Topology, locator: Locator): Promise<LocatorFacts> {
  const { layout, server: bucket } = locator;
  const [[json, id, changes, lastRule], info, [seconds, micros], members, closed, roster, proxies, signs] =
    await topology
      .control(bucket, 'state')
      .run((redis) => READ_STATE.run(redis, [], [layout.own(''), layout.prefix, layout.members]));
  const policy = infoField(info, 'maxmemory_policy') ?? '';
  const limit = Number(infoField(info, 'maxmemory'));
  return {
    state: json === null || id === null ? undefined : parseState(json),
    stateId: id ?? '',
    now: Number(seconds) * 1000 + Math.floor(Number(micros) / 1000),
    process: processOf(info, addressOf(bucket)),
    loadedKeys: Number(infoField(info, 'rdb_last_load_keys_loaded') ?? 0),
    changes: Number(changes),
    evictedKeys: policy.startsWith('volatile') ? undefined : Number(infoField(info, 'evicted_keys')),
    mayEvict: limit > 0 && policy.startsWith('allkeys'),
    isNearlyFull: Number(infoField(info, 'used_memory')) > NEARLY_FULL_RATIO * limit,
    missingLocations: signs[0],
    hasLocations: signs[1] > 0,
    lastRule,
    olderProxyRegistered: signs[2] === 1,
    proxies: proxies.map((description) => JSON.parse(description) as ProxyDescription),
    lists: { members, closed: fieldsOf(closed), roster },
  };
}

/**
 * Describes a bucket's master process, or returns undefined if it cannot be reached. This does not wait for
 * the bucket to be available to clients, because they may be waiting for this result.
 */
export async function observeBucket(topology: Topology, bucket: Bucket): Promise<BucketProcess | undefined> {
  let info: string | undefined;
  const address = addressOf(bucket);
  const ask = async (): Promise<void> => {
    info = await topology.control(bucket, 'state').runOnce((redis) => redis.info());
  };
  await atMost(INFO_TIMEOUT_MS, ask());
  if (info !== undefined) return { ...processOf(info, address), hasKeys: hasKeys(info) };
  const runId = bucket.identity?.runId;
  return runId ? { runId, address, uptimeMs: 0, wasReplica: false, hasKeys: true } : undefined;
}

/** Connects to a master that Sentinel monitors and that is not part of the deployment. */
export function connectToOther(
  topology: Topology,
  access: ServerAccess,
  name: string,
): ControlClient | undefined {
  const address = topology.sentinels.bestFor(name)?.masters?.get(name)?.address;
  return address && new ControlClient(address, access);
}

/** Returns the masters outside the deployment that hold keys and accept the proxy's Redis user. */
export async function otherMastersWithKeys(
  topology: Topology,
  access: ServerAccess,
  own: readonly string[],
): Promise<string[]> {
  const names = [...topology.sentinels.masterNames].filter((name) => !own.includes(name));
  const inUse = await Promise.all(
    names.map(async (name) => {
      const client = connectToOther(topology, access, name);
      const info = await client?.within(INFO_TIMEOUT_MS, client.call<string>('INFO')).catch(() => '');
      client?.close();
      return hasKeys(info ?? '');
    }),
  );
  return names.filter((_, i) => inUse[i]);
}
