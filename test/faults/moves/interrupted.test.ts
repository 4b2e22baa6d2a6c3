import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { describe, expect } from 'vitest';
import { adopt } from '../../../src/admin/adopt.js';
import { drain } from '../../../src/admin/buckets.js';
import { moveKey } from '../../../src/admin/keys.js';
import { readStatus } from '../../../src/admin/status.js';
import { commands, names } from '../../support/commands.js';
import { failOverWithoutLag } from '../../support/failover.js';
import { deploy, test } from '../../support/fixtures.js';
import { countAcrossProxies } from '../../support/load.js';
import { batchIsOver, fill, holders, locationOf, operate, sizes } from '../../support/moves.js';
import { until } from '../../support/poll.js';
import { RespError } from '../../support/resp.js';

const MOVER = fileURLToPath(new URL('interrupted-mover.mjs', import.meta.url));
const GROUP = ['g', ...names('{g}', 5)];
const WITH_REPLICAS = { replicas: 1, flags: ['--failover-wait', '30s'] };

const move = (deployment, bucket, options = {}) =>
  operate(deployment, (connected) => moveKey(connected, Buffer.from('g'), bucket, options), [
    '--failover-wait',
    '30s',
  ]);

async function interruptMover(deployment, step, signal, bucket) {
  const child = spawn(process.execPath, [MOVER, step, signal, 'g', bucket, ...deployment.flags], {
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  const exited = once(child, 'exit');
  await once(child.stdout, 'data');
  return { child, exited };
}

async function expectOneHome(deployment, bucket) {
  expect(await locationOf(deployment, 'g')).toBe(bucket);
  for (const key of GROUP) expect(await holders(deployment, key)).toEqual([bucket]);
}

/** Runs `fault` the first time that a batch has done this step. */
function onceAfter(step, fault) {
  let done = false;
  return async (reached) => {
    if (reached !== step || done) return;
    done = true;
    await fault();
  };
}

test('a key that is being moved holds up no miss before it in a pipeline, and no other client', async ({
  deployment,
  proxies,
  client,
}) => {
  await fill(deployment, 'bucket-1', [...GROUP, 'before', 'after']);
  const other = await proxies[0].connect();
  const afterStep = onceAfter('held', async () => {
    client.send(['INCR', 'before'], ['INCR', 'g'], ['INCR', 'after']);
    expect(await client.read()).toBe(1);
    expect(await other.call('GET', 'after')).toBe('0');
  });
  await move(deployment, 'bucket-2', { afterStep });
  expect([await client.read(), await client.read()]).toEqual([1, 1]);
  await expectOneHome(deployment, 'bucket-2');
});

describe('a mover that stops', () => {
  for (const [step, home] of Object.entries({
    held: 'bucket-1',
    copied: 'bucket-1',
    switched: 'bucket-2',
    cleaned: 'bucket-2',
  })) {
    test(`killed once the keys are ${step}, leaves them in ${home} alone, and the next run finishes`, async ({
      deployment,
      proxies,
    }) => {
      await fill(deployment, 'bucket-1', GROUP);
      const load = await countAcrossProxies(proxies, GROUP, { writers: 1 });
      await (await interruptMover(deployment, step, 'SIGKILL', 'bucket-2')).exited;
      await batchIsOver(deployment);
      await expectOneHome(deployment, home);

      await move(deployment, 'bucket-2');
      expect(await load.stop()).toEqual([]);
      await expectOneHome(deployment, 'bucket-2');
    });
  }

  test('with no proxy running is cleaned up after by the next mover', async ({ deployment }) => {
    await deployment.clear();
    await fill(deployment, 'bucket-1', GROUP);
    await (await interruptMover(deployment, 'copied', 'SIGKILL', 'bucket-2')).exited;
    await move(deployment, 'bucket-3');
    await expectOneHome(deployment, 'bucket-3');
  });

  for (const [step, meanwhile] of [
    ['held', 'bucket-2'],
    ['switched', 'bucket-1'],
  ]) {
    test(`frozen once the keys are ${step}, does no harm on waking after they have gone to ${meanwhile}`, async ({
      deployment,
      proxies,
    }) => {
      await fill(deployment, 'bucket-1', GROUP);
      const load = await countAcrossProxies(proxies, GROUP, { writers: 1 });
      const { child, exited } = await interruptMover(deployment, step, 'SIGSTOP', 'bucket-2');
      try {
        await batchIsOver(deployment);
        await move(deployment, meanwhile);
      } finally {
        child.kill('SIGCONT');
      }
      expect((await exited)[0]).toBe(0);
      expect(await load.stop()).toEqual([]);
      await expectOneHome(deployment, 'bucket-2');
    });
  }

  for (const step of ['copied', 'switched']) {
    test(`in adopt once a stray key is ${step}, leaves no second copy`, async ({ deployment, client }) => {
      await fill(deployment, 'bucket-1', ['g']);
      await deployment.direct('bucket-2', 'SET', 'stray{g}', 'v');
      const afterStep = onceAfter(step, () => Promise.reject(new Error('interrupted')));
      expect(
        await operate(deployment, (connected) => adopt(connected, { buckets: [], prefer: [], afterStep })),
      ).toMatchObject({ unresolved: 0 });
      expect(await holders(deployment, 'stray{g}')).toEqual(['bucket-1']);
      expect(await client.call('GET', 'stray{g}')).toBe('v');
    });
  }

  test('is not run beside another', async ({ deployment }) => {
    await fill(deployment, 'bucket-1', names('k', 100));
    const stop = new AbortController();
    const slow = operate(deployment, (connected) =>
      drain(connected, 'bucket-1', { rate: 5, signal: stop.signal }),
    );
    const stopped = expect(slow).rejects.toThrow('interrupted; run the command again');
    await until(async () => (await operate(deployment, readStatus)).moves.job?.progress, {
      what: 'the drain to show in the status',
    });

    await expect(move(deployment, 'bucket-2')).rejects.toThrow(
      /another command is moving keys: bucket drain bucket-1/,
    );
    stop.abort();
    await stopped;
    await operate(deployment, (connected) => drain(connected, 'bucket-1', {}));
    expect((await sizes(deployment)).reduce((a, b) => a + b)).toBe(100);
    expect(await deployment.direct('bucket-1', 'DBSIZE')).toBe(0);
  });
});

describe('a proxy that stops', () => {
  test('frozen through a move, never writes to the old bucket when it wakes', async ({
    deployment,
    proxies,
    client,
  }) => {
    await fill(deployment, 'bucket-1', [...GROUP, 'x{g}']);
    await fill(deployment, 'bucket-3', ['later']);
    const frozenProxy = await deployment.proxyProcess();
    const [stale, popper] = await Promise.all([frozenProxy.connect(), frozenProxy.connect()]);
    await stale.pipeline(commands('GET x{g}; GET later'));
    popper.send(['BRPOP', 'q{g}', 0]);
    await until(async () => /blocked_clients:1/.test(await deployment.direct('bucket-1', 'INFO')), {
      what: 'BRPOP to block',
    });
    const load = await countAcrossProxies(proxies, GROUP, { writers: 1 });

    frozenProxy.child.kill('SIGSTOP');
    stale.send(['INCR', 'x{g}'], ['INCR', 'later']);
    await move(deployment, 'bucket-2');
    await operate(deployment, (connected) => moveKey(connected, Buffer.from('later'), 'bucket-1', {}));
    frozenProxy.child.kill('SIGCONT');

    // The frozen proxy may have lost these commands, and then says so.
    const replies = [await stale.read(), await stale.read()];
    const values = replies.map((reply) => (reply instanceof RespError ? '0' : '1'));
    expect(await client.call('MGET', 'x{g}', 'later')).toEqual(values);
    await until(async () => (await stale.call('INCR', 'x{g}')) > 0, { what: 'the proxy to serve again' });
    expect(await stale.call('GET', 'x{g}')).toBe(await client.call('GET', 'x{g}'));
    expect(await holders(deployment, 'x{g}')).toEqual(['bucket-2']);
    expect(await holders(deployment, 'later')).toEqual(['bucket-1']);

    await client.call('LPUSH', 'q{g}', 'job');
    const popped = await popper.read();
    if (popped instanceof RespError) expect(await client.call('RPOP', 'q{g}')).toBe('job');
    else expect(popped).toEqual(['q{g}', 'job']);
    expect(await load.stop()).toEqual([]);
  });

  test('frozen inside a transaction, does not run it in the old bucket', async ({ deployment, client }) => {
    await fill(deployment, 'bucket-1', GROUP);
    const frozenProxy = await deployment.proxyProcess();
    const stale = await frozenProxy.connect();
    for (const command of [['MULTI'], ['INCR', 'g']]) await stale.call(...command);
    frozenProxy.child.kill('SIGSTOP');
    stale.send(['EXEC']);
    await move(deployment, 'bucket-2');
    frozenProxy.child.kill('SIGCONT');

    const reply = await stale.read();
    expect(await client.call('GET', 'g')).toBe(reply instanceof RespError ? '0' : '1');
    await expectOneHome(deployment, 'bucket-2');
  });

  test('registered again without hearing of it, still forgets its locations', async ({
    deployment,
    client,
  }) => {
    await fill(deployment, 'bucket-1', ['g']);
    await client.call('GET', 'g');
    await fill(deployment, 'bucket-2', ['g'], 'moved');
    const registrations = 'keyferry:v1:members:registrations';
    for (const proxy of await deployment.direct('locator', 'HKEYS', registrations))
      await deployment.direct('locator', 'HSET', registrations, proxy, 'another');
    await until(async () => (await client.call('GET', 'g')) === 'moved', {
      what: 'the new location to be used',
    });
  });

  test('killed, is waited for once and then forgotten', async ({ deployment }) => {
    await fill(deployment, 'bucket-1', GROUP);
    const victim = await deployment.proxyProcess();
    victim.child.kill('SIGKILL');
    await victim.exited;
    expect((await operate(deployment, readStatus)).proxies).toHaveLength(4);
    await move(deployment, 'bucket-2');
    expect((await operate(deployment, readStatus)).proxies).toHaveLength(3);
    expect(await deployment.direct('locator', 'EXISTS', 'keyferry:v1:members:suspended')).toBe(0);
    await expectOneHome(deployment, 'bucket-2');
  });

  test('shut down, is not waited for at all', async ({ deployment, proxies }) => {
    await proxies[2].close(1000);
    expect((await operate(deployment, readStatus)).proxies).toHaveLength(2);
  });
});

describe('a failover in the middle of a move', () => {
  for (const victim of ['bucket-1', 'bucket-2', 'locator']) {
    test(`of ${victim}, when planned, loses nothing under load`, async () => {
      const deployment = await deploy('multi', { proxies: 3, ...WITH_REPLICAS });
      const { proxies } = deployment;
      await fill(deployment, 'bucket-1', GROUP);
      const load = await countAcrossProxies(proxies, GROUP, { writers: 1 });
      const afterStep = onceAfter('copied', () => failOverWithoutLag(deployment, victim, proxies));
      await move(deployment, 'bucket-2', { afterStep });
      expect(await load.stop()).toEqual([]);
      await batchIsOver(deployment);
      await expectOneHome(deployment, 'bucket-2');
    });

    for (const step of ['copied', 'switched']) {
      test(`of ${victim}, killed once the keys are ${step}, leaves them in one bucket`, async () => {
        const deployment = await deploy('multi', { proxies: 3, ...WITH_REPLICAS });
        const { proxies, client } = deployment;
        await fill(deployment, 'bucket-1', GROUP, '7');
        await client.call('MGET', ...GROUP);
        const kill = async () => (await deployment.master(victim)).kill();
        await move(deployment, 'bucket-2', { afterStep: onceAfter(step, kill) });
        await batchIsOver(deployment);
        for (const proxy of proxies) {
          expect(await (await proxy.connect()).call('MGET', ...GROUP)).toEqual(GROUP.map(() => '7'));
        }
        await expectOneHome(deployment, 'bucket-2');
      });
    }
  }
});
