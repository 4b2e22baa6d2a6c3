import { expect } from 'vitest';
import { Mover } from '../../../src/moves/mover.js';
import { KeyRepairer } from '../../../src/repair/key-repairer.js';
import { deploy, test } from '../../support/fixtures.js';
import { holders, operate } from '../../support/moves.js';
import { until } from '../../support/poll.js';

async function loseLocator(deployment) {
  await deployment.direct('locator', 'FLUSHALL');
  await until(async () => {
    const state = JSON.parse(await deployment.direct('locator', 'GET', 'keyferry:v1:members:state'));
    return state?.phase === 'serving';
  });
}

test('a mover that stalls while the locator is emptied takes no later write away', async () => {
  const deployment = await deploy('multi', { proxies: 3, flags: ['--failover-wait', '40s'] });
  const { client } = deployment;
  await client.call('INCR', 'k');
  const [from] = await holders(deployment, 'k');
  const to = deployment.buckets.find((name) => name !== from);
  let count = 1;
  const afterStep = async (step) => {
    if (step === 'held') await loseLocator(deployment);
    if (step === 'held' || step === 'copied') count = await client.call('INCR', 'k');
  };
  const work = async (connected) => {
    const mover = new Mover(connected, { afterStep });
    let tries = 0;
    await mover.withRetries(async () => {
      // A second try would move the key, and so hide what the first has left behind.
      if (tries++ > 0) return;
      await mover.withIndex(connected.topology.bucket(from), new Set(['k']), (index) =>
        mover.move(index, ['k'], connected.topology.bucket(to)),
      );
    });
    mover.close();
  };
  await operate(deployment, work, ['--failover-wait', '40s']);
  expect(await client.call('GET', 'k')).toBe(String(count));
  expect(await holders(deployment, 'k')).toHaveLength(1);
});

test('a stray key that is being moved to its location when the locator is emptied ends in one bucket', async ({
  deployment,
  client,
}) => {
  await client.call('SET', '{t}a', 1);
  const [home] = await holders(deployment, '{t}a');
  const other = deployment.buckets.find((name) => name !== home);
  await deployment.direct(other, 'SET', '{t}b', 2);
  let isFirst = true;
  const afterStep = async (step) => {
    if (step !== 'copied' || !isFirst) return;
    isFirst = false;
    await loseLocator(deployment);
  };
  await operate(deployment, async (connected) => {
    const mover = new Mover(connected, { afterStep });
    await mover.withRetries(() => new KeyRepairer(mover, { mayMove: true }).repair(['{t}b']));
    mover.close();
  });
  expect(await client.call('GET', '{t}b')).toBe('2');
});
