/**
 * Implements `keyferry check`, which tests the settings against the live servers. It only reads, and needs no
 * running proxy.
 */
import { formatAddress } from '../../common/address.js';
import type { MultiMode } from '../../common/options.js';
import { quote } from '../../common/quote.js';
import { type CheckOptions, CheckRun } from './check-run.js';
import { checkCluster } from './cluster.js';
import { checkFallback } from './fallback.js';
import type { Finding } from './finding.js';
import { checkCertificates, checkListeners } from './listener.js';
import { LocatorCheck } from './locator.js';
import type { NodeFacts, ReplicationGroup } from './node.js';
import { inspectGroup } from './replication.js';
import { SentinelCheck } from './sentinels.js';

export interface Report {
  readonly findings: Finding[];
  /** How many Sentinels and Redis servers answered. */
  readonly answered: { readonly sentinels: number; readonly servers: number };
}

export async function runCheck(options: CheckOptions): Promise<Report> {
  const checkRun = new CheckRun(options);
  checkCertificates(checkRun);
  checkFallback(checkRun);
  const masters = await checkServers(checkRun);
  await checkListeners(
    checkRun,
    masters.map(({ address }) => address),
  );
  const { sentinel, redis } = checkRun.answered;
  return { findings: checkRun.findings.sorted, answered: { sentinels: sentinel.size, servers: redis.size } };
}

/** Returns the facts of the buckets' masters that answered. */
async function checkServers(checkRun: CheckRun): Promise<NodeFacts[]> {
  const { sharding } = checkRun.options;
  if (sharding.mode === 'cluster') return checkCluster(checkRun, sharding.seeds);
  const sentinels = new SentinelCheck(checkRun);
  if (!(await sentinels.start())) return [];

  const [setting, name] =
    sharding.mode === 'single'
      ? ['single-bucket', sharding.bucket]
      : ['locator-master-name', sharding.locatorName];
  const group = await sentinels.group(name, sharding.mode === 'single' ? 'bucket' : 'locator');
  if (group === undefined) {
    checkRun.findings.add(
      'error',
      'unknown-master',
      name,
      `Sentinel does not know this name; it monitors ${sentinels.monitored}`,
      `Correct ${setting}, or run SENTINEL MONITOR ${name} HOST PORT QUORUM on each Sentinel.`,
    );
    return [];
  }
  if (sharding.mode === 'multi') return checkBuckets(checkRun, sharding, sentinels, group);
  const master = await inspectGroup(checkRun, group);
  return master ? [master] : [];
}

async function checkBuckets(
  checkRun: CheckRun,
  mode: MultiMode,
  sentinels: SentinelCheck,
  locator: ReplicationGroup,
): Promise<NodeFacts[]> {
  const { findings } = checkRun;
  const locatorCheck = new LocatorCheck(checkRun, mode);
  const [stored] = await Promise.all([locatorCheck.inspect(locator.master), inspectGroup(checkRun, locator)]);
  const { members = [], roster = [], closed = {} } = stored ?? {};
  const open = new Set([...members, ...mode.seedBuckets.filter((name) => !Object.hasOwn(closed, name))]);
  const names = new Set([...open, ...roster.filter((name) => closed[name] !== 'drained')]);
  const remove = (name: string): string => `SREM ${mode.setName} ${name} on the locator`;

  if (names.delete(locator.name)) {
    findings.add(
      'error',
      'locator-is-member',
      locator.name,
      `is in the set ${quote(mode.setName)}, but cannot be a bucket`,
      `Run ${remove(locator.name)}.`,
    );
  }
  const found = await Promise.all(
    [...names].map(async (name) => {
      const group = await sentinels.group(name, 'sharded bucket');
      if (group !== undefined) return group;
      const monitor = `Run SENTINEL MONITOR ${name} HOST PORT QUORUM on each Sentinel`;
      if (open.has(name)) {
        findings.add(
          'error',
          'unknown-member',
          name,
          `is a member that Sentinel does not know; it monitors ${sentinels.monitored}`,
          `${monitor}. If the name is wrong, take it out of bucket-name and run ${remove(name)}.`,
        );
      } else {
        findings.add(
          'warning',
          'bucket-gone',
          name,
          'left Sentinel without being drained, so any keys located there give errors',
          `${monitor}, and then "keyferry bucket drain ${name}". If it is gone for good, run "keyferry bucket remove ${name}".`,
        );
      }
      return undefined;
    }),
  );
  const buckets = found.filter((group) => group !== undefined);
  if (stored !== undefined && !buckets.some(({ name }) => open.has(name))) {
    findings.add(
      'error',
      'no-open-bucket',
      mode.setName,
      'no bucket is open to new keys',
      'Run "keyferry bucket add NAME", or set bucket-name.',
    );
  }
  checkSharedMasters(checkRun, [locator, ...buckets]);

  const inspected = await Promise.all(
    buckets.map(async (group) => {
      const master = await inspectGroup(checkRun, group);
      if (master !== undefined && stored !== undefined)
        await locatorCheck.inspectKeys(locator.master, group, stored);
      return master;
    }),
  );
  const masters = inspected.filter((master) => master !== undefined);
  const releases = [...new Set(masters.map(({ version }) => version.split('.', 2).join('.')))].sort();
  if (releases.length > 1) {
    findings.add(
      'warning',
      'redis-versions',
      'buckets',
      `run Redis ${releases.join(' and ')}, and keys may not move from a newer to an older one`,
      'Finish the upgrade before a drain or a rebalance.',
    );
  }
  return masters;
}

function checkSharedMasters({ findings }: CheckRun, groups: readonly ReplicationGroup[]): void {
  const nameAt = new Map<string, string>();
  for (const { name, master } of groups) {
    const address = formatAddress(master);
    const other = nameAt.get(address);
    if (other === undefined) nameAt.set(address, name);
    else
      findings.add(
        'error',
        'shared-master',
        name,
        `has the same master as ${quote(other)}, ${address}, so a move or a flush of one destroys the data of the other`,
        'Give each name a server of its own. Move no keys until then.',
      );
  }
}
