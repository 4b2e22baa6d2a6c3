import { execFileSync } from 'node:child_process';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { fieldsOf } from '../../src/topology/control-client.js';
import { until } from './poll.js';

export const BUCKET = 'bucket-1';

/** A replica for each master, and a Sentinel that starts no failover of its own while a test runs. */
export const MANUAL_FAILOVER = { replicas: 1, downAfterMs: 60_000 };

/** A `failover-wait` that is long enough for Sentinel to notice a crash on a busy machine. */
export const LONG_FAILOVER_WAIT = ['--failover-wait', '40s'];

export function logged(proxy, msg) {
  return until(() => proxy.logs.find((line) => line.msg === msg), { what: `the log line "${msg}"` });
}

/** Waits until the replicas have all that the master has now. */
export async function replicated(deployment, name = BUCKET) {
  const offset = Number((await (await deployment.master(name)).info('replication')).master_repl_offset);
  for (const replica of await deployment.topology.replicas(name)) {
    await until(async () => Number((await replica.info('replication')).slave_repl_offset) >= offset);
  }
}

/**
 * Runs a plain `SENTINEL FAILOVER` under the conditions in which it loses no write: the proxies have heard the
 * announcement, and the replica has caught up. Sentinel allows about 100 ms for that, which a busy machine can miss, so
 * Sentinel is stopped until both are true.
 */
export async function failOverWithoutLag(deployment, name, proxies) {
  const [sentinel] = deployment.sentinels;
  const logs = proxies.map((proxy) => [proxy.logs, proxy.logs.length]);
  const isHold = ({ msg, bucket }) => msg === 'holding commands' && bucket === name;
  const master = await deployment.master(name);
  const events = await deployment.connect(sentinel.address);
  await events.call('SUBSCRIBE', '+try-failover');

  const switched = deployment.topology.failover(name);
  await Promise.race([switched, events.read()]);
  // After this reply, Sentinel has written the announcement to its other subscribers too.
  await events.call('PING');
  await sentinel.freeze();
  try {
    await until(() => logs.every(([lines, from]) => lines.slice(from).some(isHold)), {
      what: 'every proxy to hold commands',
    });
    const offset = Number((await master.info('replication')).master_repl_offset);
    for (const node of deployment.nodes(name))
      await until(async () => Number((await node.info('replication')).master_repl_offset) >= offset);
  } finally {
    events.close();
    await sentinel.thaw();
  }
  return switched;
}

/** Raises the Sentinels' epoch as failovers would, by publishing a hello message in the name of a peer. */
export async function raiseEpoch({ topology }, epoch, name = BUCKET) {
  const { host, port } = (await topology.master(name)).address;
  for (const sentinel of topology.sentinels.filter(({ live }) => live)) {
    const peer = fieldsOf((await sentinel.call('SENTINEL', 'SENTINELS', name))[0]);
    const hello = [peer.ip, peer.port, peer.runid, epoch, name, host, port, epoch];
    await sentinel.call('PUBLISH', '__sentinel__:hello', hello.join());
  }
}

/** The ways in which a bucket gets a new master. Each resolves once Sentinel names it. */
export const FAILOVERS = {
  'a planned failover': (deployment, name = BUCKET) => deployment.topology.failover(name),
  'a kill': (deployment, name = BUCKET) => crash(deployment, name, 'kill'),
  'a freeze': (deployment, name = BUCKET) => crash(deployment, name, 'freeze'),
};

export async function crash(deployment, name, how) {
  const old = await deployment.master(name);
  await old[how]();
  return newMasterOf(deployment, name, old);
}

export function newMasterOf(deployment, name, old) {
  return until(
    async () => {
      const master = await deployment.master(name);
      return master !== old && master;
    },
    { timeout: 45_000, what: `Sentinel to replace the master of ${name}` },
  );
}

/**
 * Blocks this process, and the proxies in it, until Sentinel has replaced a master. The proxies stall after they have
 * read what `send` sent, and before they act on it. Concurrent tests must not use this.
 */
export async function stallThroughFailover(deployment, name, send) {
  const [sentinel] = deployment.sentinels;
  await nextTurn();
  send();
  await nextTurn();
  execFileSync('redis-cli', ['-p', sentinel.address.port, 'SENTINEL', 'FAILOVER', name]);
  for (let tries = 0; tries < 400 && !sentinel.log().includes('+switch-master'); tries++) {
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 50);
  }
}
