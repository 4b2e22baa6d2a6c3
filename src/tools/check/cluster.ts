/** Checks that a Redis Cluster serves every slot and could replace any master. */
import { type Address, formatAddress } from '../../common/address.js';
import { type ClusterNode, mergeReports, parseNodes, SLOTS } from '../../topology/cluster-nodes.js';
import type { CheckRun } from './check-run.js';
import type { NodeFacts } from './node.js';
import { inspectGroup } from './replication.js';
import { ELECTION_MS } from './sentinels.js';

const MIN_MASTERS = 3;

/** Returns the facts of the masters that answered. */
export async function checkCluster(checkRun: CheckRun, seeds: readonly Address[]): Promise<NodeFacts[]> {
  const { findings, options } = checkRun;
  const addressOf = ({ hostname, ip, port }: ClusterNode): Address => ({
    host: options.redisAccess.tls !== undefined && hostname !== '' ? hostname : ip,
    port,
  });

  const fromSeeds = await Promise.all(seeds.map((seed) => askSeed(checkRun, seed)));
  const known = [...mergeReports(fromSeeds).nodes.values()];
  if (known.length === 0) {
    findings.add(
      'error',
      'no-cluster-node',
      'redis-addr',
      'no node could be asked, so the cluster was not checked',
      'Mend one of them, or correct redis-addr.',
    );
    return [];
  }
  // A node that fails here is reported with its shard.
  const answers = await Promise.all(known.map((node) => askNodes(checkRun, addressOf(node))));
  const reports = [...fromSeeds, ...answers].filter(
    (report): report is ClusterNode[] => Array.isArray(report) && report.length > 0,
  );
  const merged = mergeReports(reports);
  const nodes = [...merged.nodes.values()];
  const masters = [...new Set(merged.owners)].filter((owner) => owner !== undefined);

  const unserved = merged.owners.filter((owner) => owner === undefined).length;
  if (unserved > 0) {
    findings.add(
      'error',
      'slots-unserved',
      'cluster',
      `${unserved} of ${SLOTS} slots have no master`,
      'Run "redis-cli --cluster fix" on any node.',
    );
  }
  const differs = (report: readonly ClusterNode[]): boolean =>
    mergeReports([report]).owners.some((owner, slot) => owner?.id !== merged.owners[slot]?.id);
  if (reports.some(differs)) {
    findings.add(
      'warning',
      'nodes-disagree',
      'cluster',
      'the nodes name different masters for some slots',
      'They agree within seconds of a change. If this stays, see that redis-addr names nodes of one cluster, and that they reach each other on the bus port.',
    );
  }
  for (const node of nodes.filter(({ migrating }) => migrating)) {
    findings.add(
      'warning',
      'slot-migrating',
      formatAddress(addressOf(node)),
      'is giving or taking a slot',
      'If no resharding is running, finish it with "redis-cli --cluster fix".',
    );
  }
  if (masters.length < MIN_MASTERS) {
    findings.add(
      'error',
      'no-quorum',
      'cluster',
      `a failover needs the votes of a majority of masters, which ${masters.length} cannot give when one is down`,
      `Spread the slots over at least ${MIN_MASTERS} masters.`,
    );
  }

  const inspected = await Promise.all(
    masters.map((master) =>
      inspectGroup(checkRun, {
        name: `shard of slot ${merged.owners.indexOf(master)}`,
        purpose: 'cluster node',
        master: addressOf(master),
        replicas: nodes.filter(({ masterId }) => masterId === master.id).map(addressOf),
      }),
    ),
  );
  const facts = inspected.filter((master) => master !== undefined);
  const timeoutMs = Math.max(...facts.map(({ config }) => Number(config?.['cluster-node-timeout'] ?? 0)));
  if (timeoutMs > 0 && timeoutMs + ELECTION_MS > options.failoverWaitMs) {
    findings.add(
      'warning',
      'slow-detection',
      'cluster',
      `cluster-node-timeout is ${timeoutMs} and failover-wait ${options.failoverWaitMs} ms, so commands fail before a dead master is replaced`,
      'Keep failover-wait a few seconds above it: raise the one, or lower the other on every node.',
    );
  }
  return facts;
}

function askNodes(checkRun: CheckRun, address: Address): Promise<ClusterNode[] | Error> {
  return checkRun.ask('redis', address, async (client) =>
    parseNodes(await client.call<string>('CLUSTER', 'NODES'), address),
  );
}

async function askSeed(checkRun: CheckRun, seed: Address): Promise<ClusterNode[]> {
  const report = await askNodes(checkRun, seed);
  if (!(report instanceof Error)) return report;
  const subject = `redis-addr ${formatAddress(seed)}`;
  if (/cluster support disabled|unknown command/.test(report.message)) {
    checkRun.findings.add(
      'error',
      'wrong-server',
      subject,
      'is not a node of a Redis Cluster',
      'Correct redis-addr. Servers that Sentinel watches need mode single or multi.',
    );
  } else {
    checkRun.reportFailure('redis', subject, report, 'warning');
  }
  return [];
}
