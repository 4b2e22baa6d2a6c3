import { expect, test } from 'vitest';
import { Mover } from '../../src/moves/mover.js';
import { Mender } from '../../src/repair/mender.js';
import { holders, onScene, operate } from '../support/moves.js';
import { until } from '../support/poll.js';

async function loseLocator(rig) {
  await rig.direct('locator', 'FLUSHALL');
  await until(async () => {
    const state = JSON.parse(await rig.direct('locator', 'GET', 'keyferry:v1:members:state'));
    return state?.phase === 'serving';
  });
}

test(
  'a mover that stalls while the locator is emptied takes no later write away',
  onScene({ flags: ['--failover-wait', '40s'] }, async ({ rig, client }) => {
    await client.call('INCR', 'k');
    const [from] = await holders(rig, 'k');
    const to = rig.buckets.find((name) => name !== from);
    let count = 1;
    const afterStep = async (step) => {
      if (step === 'held') await loseLocator(rig);
      if (step === 'held' || step === 'copied') count = await client.call('INCR', 'k');
    };
    const work = async (deployment) => {
      const mover = new Mover(deployment, { afterStep });
      let tries = 0;
      await mover.persist(async () => {
        // A second try would move the key, and so hide what the first has left behind.
        if (tries++ > 0) return;
        await mover.withIndex(deployment.topology.bucket(from), new Set(['k']), (index) =>
          mover.move(index, ['k'], deployment.topology.bucket(to)),
        );
      });
      mover.close();
    };
    await operate(rig, work, ['--failover-wait', '40s']);
    expect(await client.call('GET', 'k')).toBe(String(count));
    expect(await holders(rig, 'k')).toHaveLength(1);
  }),
);

test(
  'a stray key that is being brought home when the locator is emptied ends in one bucket',
  onScene({}, async ({ rig, client }) => {
    await client.call('SET', '{t}a', 1);
    const [home] = await holders(rig, '{t}a');
    const other = rig.buckets.find((name) => name !== home);
    await rig.direct(other, 'SET', '{t}b', 2);
    let isFirst = true;
    const afterStep = async (step) => {
      if (step !== 'copied' || !isFirst) return;
      isFirst = false;
      await loseLocator(rig);
    };
    await operate(rig, async (deployment) => {
      const mover = new Mover(deployment, { afterStep });
      await mover.persist(() => new Mender(mover, { mayMove: true }).mend(['{t}b']));
      mover.close();
    });
    expect(await client.call('GET', '{t}b')).toBe('2');
  }),
);
