import { pino } from 'pino';
import { expect, test } from 'vitest';
import { withTopology } from '../../../src/admin/connect.js';
import { proxyOptionsFromArgs } from '../../../src/cli/options-from-args.js';
import { BUCKET, logged } from '../../support/failover.js';
import { deploy } from '../../support/fixtures.js';

async function askFrozenSentinel(t, wait) {
  const deployment = await deploy('single', {}, t);
  const [sentinel] = deployment.sentinels;
  await sentinel.freeze();
  const logs = [];
  const log = pino({}, { write: (line) => logs.push(JSON.parse(line)) });
  const options = proxyOptionsFromArgs([...deployment.flags, '--failover-wait', wait], log);
  const outcome = withTopology(options, BUCKET, async (topology) => {
    await topology.bucket(BUCKET).whenAvailable();
    return 'ran';
  }).catch((problem) => problem.message);
  return { sentinel, logs, outcome };
}

test.concurrent("an operator's command waits for a Sentinel that is slow to answer", async (t) => {
  const { sentinel, logs, outcome } = await askFrozenSentinel(t, '30s');
  await logged({ logs }, 'a Sentinel is unreachable');
  await sentinel.thaw();
  expect(await outcome).toBe('ran');
});

test.concurrent("an operator's command gives up after failover-wait, and names the cause", async (t) => {
  const { outcome } = await askFrozenSentinel(t, '3s');
  expect(await outcome).toMatch(/no Sentinel reachable .*no reply/);
});
