/** Checks that a master has a replica that could take over without losing many writes. */
import { setTimeout as sleep } from 'node:timers/promises';
import { formatAddress, sameAddress } from '../../common/address.js';
import { infoField } from '../../common/info.js';
import type { CheckRun } from './check-run.js';
import { inspectNode, type NodeFacts, type ReplicationGroup } from './node.js';

const POLL_MS = 50;

/** Checks the master and every replica, and returns the master's facts if it answers. */
export async function inspectGroup(
  checkRun: CheckRun,
  group: ReplicationGroup,
): Promise<NodeFacts | undefined> {
  const { findings } = checkRun;
  const [master, ...listed] = await Promise.all(
    [group.master, ...group.replicas].map((address) => inspectNode(checkRun, group, address)),
  );
  if (master === undefined) return undefined;
  if (master.info('role') !== 'master') {
    findings.add(
      'error',
      'not-master',
      master.subject,
      'is named as the master, but says that it is a replica',
      'If a failover is under way, check again. Otherwise run REPLICAOF NO ONE on it, or fail over to the server that has the data.',
    );
    return master;
  }

  const replicas = [...listed, ...(await inspectUnannounced(checkRun, group, master, listed))];
  const fit = await Promise.all(
    replicas.map((replica) => replica && canTakeOver(checkRun, group, master, replica)),
  );
  if (!fit.includes(true)) {
    const none = replicas.length === 0;
    const attach =
      group.purpose === 'cluster node'
        ? 'CLUSTER REPLICATE'
        : `REPLICAOF ${group.master.host} ${group.master.port}`;
    findings.add(
      'error',
      'no-replica',
      group.name,
      `has no replica${none ? '' : ' that can take over'}, so it is down when its master is`,
      none
        ? `Start another server and run ${attach} on it.`
        : 'Mend one of its replicas; the other findings say how.',
    );
  }
  const wanted = Number(master.config?.['min-replicas-to-write']);
  const good = Number(master.info('min_slaves_good_slaves'));
  if (good < wanted) {
    findings.add(
      'error',
      'writes-refused',
      master.subject,
      `min-replicas-to-write is ${wanted} and ${good} are in step, so it refuses writes`,
      'Bring its replicas back, or lower min-replicas-to-write.',
    );
  } else if (wanted > 0 && wanted >= replicas.length) {
    findings.add(
      'warning',
      'too-few-replicas',
      group.name,
      `min-replicas-to-write is ${wanted}: after a failover the new master refuses writes until the old one is back`,
      'Add a replica, or lower min-replicas-to-write.',
    );
  }
  return master;
}

/** Checks the replicas with `replica-announced no`, whose addresses only the master reports. */
async function inspectUnannounced(
  checkRun: CheckRun,
  group: ReplicationGroup,
  master: NodeFacts,
  listed: readonly (NodeFacts | undefined)[],
): Promise<NodeFacts[]> {
  if (!group.hasUnannounced) return [];
  const others = master.replicas
    .map(({ address }) => address)
    .filter((address) => address.port > 0 && !group.replicas.some((known) => sameAddress(known, address)));
  const nodes = await Promise.all(others.map((address) => inspectNode(checkRun, group, address)));
  // Sentinel may list a replica by its host name.
  const listedIds = listed.map((node) => node?.info('run_id'));
  const found = nodes.flatMap((node) => (node && !listedIds.includes(node.info('run_id')) ? node : []));
  for (const { subject } of found.filter((node) => node.info('slave_priority') !== '0')) {
    checkRun.findings.add(
      'warning',
      'replica-unannounced',
      subject,
      'has replica-announced no, but Sentinel can still promote it, and a proxy that starts while its link is broken cannot find it',
      'Set replica-priority 0 on it if it must never be master, or else replica-announced yes.',
    );
  }
  return found;
}

async function canTakeOver(
  checkRun: CheckRun,
  group: ReplicationGroup,
  master: NodeFacts,
  replica: NodeFacts,
): Promise<boolean> {
  const warn = (code: string, problem: string, remedy: string): void =>
    checkRun.findings.add('warning', code, replica.subject, problem, remedy);
  const clustered = group.purpose === 'cluster node';

  if (replica.info('role') === 'master') {
    warn(
      'second-master',
      `claims to be a master beside ${formatAddress(master.address)}; what is written to it will be lost`,
      'An old master is demoted within about 15 s of a failover. If this stays, see that the Sentinels can reach and reconfigure it.',
    );
    return false;
  }
  if (replica.info('master_link_status') !== 'up') {
    const syncing = replica.info('master_sync_in_progress') === '1';
    warn(
      'replica-unlinked',
      syncing ? 'is still receiving its first copy' : 'is not connected to its master',
      syncing
        ? 'Wait for the copy to end.'
        : 'See its log. The usual causes are masterauth, masteruser and tls-replication.',
    );
    return false;
  }
  if (
    clustered
      ? replica.config?.['cluster-replica-no-failover'] === 'yes'
      : replica.info('slave_priority') === '0'
  ) {
    const [setting, now, better] = clustered
      ? ['cluster-replica-no-failover', 'yes', 'no']
      : ['replica-priority', '0', '100'];
    warn(
      'replica-barred',
      `has ${setting} ${now}, so it is never promoted`,
      `Run CONFIG SET ${setting} ${better} and then CONFIG REWRITE, unless that is meant.`,
    );
    return false;
  }
  const behind = await bytesBehind(checkRun, replica, Number(master.info('master_repl_offset')));
  if (behind > 0) {
    warn(
      'replica-lags',
      `still lacks ${behind} bytes of writes after ${checkRun.options.replicaMaxLagMs} ms, and a failover would lose them`,
      'Look for slow commands, a slow disk or a saturated link on it. Fail over only with "keyferry failover", which waits for it.',
    );
  }
  return true;
}

/**
 * Returns how many bytes the replica still lacks of `offset` after the allowed lag. A busy replica is always
 * some bytes behind, so what counts is how long it takes to reach a given offset.
 */
async function bytesBehind(checkRun: CheckRun, replica: NodeFacts, offset: number): Promise<number> {
  const deadline = performance.now() + checkRun.options.replicaMaxLagMs;
  let reached = Number(replica.info('slave_repl_offset'));
  while (reached < offset && performance.now() < deadline) {
    await sleep(POLL_MS);
    const info = await checkRun.ask('redis', replica.address, (client) =>
      client.call<string>('INFO', 'replication'),
    );
    if (info instanceof Error) break;
    reached = Number(infoField(info, 'slave_repl_offset'));
  }
  return offset - reached;
}
