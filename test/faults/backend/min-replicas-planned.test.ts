import { test } from 'vitest';
import { plannedFailover } from '../../../src/tools/planned-failover.js';
import { commands } from '../../support/commands.js';
import { MANUAL_FAILOVER } from '../../support/failover.js';
import { deploy } from '../../support/fixtures.js';
import { until } from '../../support/poll.js';

const commandLine = (deployment) =>
  plannedFailover({
    bucket: 'bucket-1',
    sentinels: deployment.sentinels.map(({ address }) => address),
    sentinelAccess: {},
    redisAccess: {},
    timeoutMs: 20_000,
    report: () => {},
  });

/**
 * Fails over, and writes to the old master after the promotion so that it needs a full copy. Sentinel's own messages to
 * the old master have the same effect, but only now and then.
 */
async function withFullCopy(deployment) {
  const [master, replica] = deployment.nodes('bucket-1');
  const diverge = async () => {
    await until(async () => (await replica.info('replication')).role === 'master');
    await master.call('PUBLISH', 'news', 'that the new master never hears');
  };
  await Promise.all([deployment.topology.failover('bucket-1'), diverge()]);
}

test.concurrent.for([
  ['keyferry failover', 'single', commandLine],
  ['SENTINEL FAILOVER', 'single', withFullCopy],
  ['CLUSTER FAILOVER', 'cluster', (deployment) => deployment.topology.failover('bucket-1')],
])(
  "%s gives no error with min-replicas-to-write and Redis's default delay before a full copy",
  async ([, mode, failOver], { expect, onTestFinished }) => {
    const redisConfig = ['min-replicas-to-write 1'];
    const deployment = await deploy(mode, { redisConfig, ...MANUAL_FAILOVER }, { onTestFinished });
    for (const node of deployment.nodes('bucket-1'))
      await node.call('CONFIG', 'SET', 'repl-diskless-sync', 'yes', 'repl-diskless-sync-delay', 5);
    const proxy = await deployment.proxy(['--failover-wait', '30s']);

    let over = false;
    const failover = failOver(deployment, proxy).finally(() => (over = true));
    /** Runs the script again and again. Returns the first rounds whose last reply is not the count so far. */
    const count = async (script) => {
      const client = await proxy.connect();
      const counts = [];
      for (let last = false; !last; ) {
        last = over;
        const reply = (await client.pipeline(commands(script))).at(-1);
        // A failover aborts a watched transaction.
        if (reply !== null) counts.push(String(reply));
      }
      return counts.filter((reply, i) => reply !== String(i + 1)).slice(0, 3);
    };
    const scripts = [
      'INCR b',
      'INCR {b}read; GET {b}read',
      "EVAL return(redis.call('INCR',KEYS[1])) 1 {b}scripted",
      'MULTI; INCR {b}queued; EXEC',
      'WATCH {b}watched; MULTI; INCR {b}watched; EXEC',
    ];
    const [wrong] = await Promise.all([Promise.all(scripts.map(count)), failover]);
    expect(wrong).toEqual(scripts.map(() => []));
  },
);

test.concurrent('a master that has lost its replica for good still refuses writes, and serves reads', async (t) => {
  const deployment = await deploy('single', { redisConfig: ['min-replicas-to-write 1'], replicas: 1 }, t);
  const client = await (await deployment.proxy()).connect();
  const [master, replica] = deployment.nodes('bucket-1');
  await client.call('SET', 'k', 'v');
  await replica.kill();
  await until(async () => (await master.info('replication')).min_slaves_good_slaves === '0');
  const script = commands('SET k w; GET k; MULTI; SET k w; EXEC; WATCH k; MULTI; SET k w; EXEC');
  const expected = await (await deployment.connect(master.address)).pipeline(script);
  for (let i = 0; i < 2; i++) t.expect(await client.pipeline(script)).toEqual(expected);
});
