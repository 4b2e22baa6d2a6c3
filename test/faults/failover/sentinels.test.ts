import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { describe, expect, test } from 'vitest';
import { formatAddress } from '../../../src/common/address.js';
import { viewOf } from '../../../src/tools/dev/health.js';
import { BUCKET, LONG_FAILOVER_WAIT, logged, MANUAL_FAILOVER, newMasterOf } from '../../support/failover.js';
import { deploy } from '../../support/fixtures.js';
import { until } from '../../support/poll.js';

function proxyOn(deployment, sentinel, { bucket = BUCKET, flags = [], ready = true } = {}) {
  const target = ['--sentinel-addr', formatAddress(sentinel.address), '--single-bucket', bucket];
  return deployment.proxy(['--listen-addr', '127.0.0.1:0', ...target, ...flags], { instead: true, ready });
}

/** Keeps a Sentinel from hearing the others, and from reconfiguring any node. */
async function isolate(deployment, sentinel) {
  for (const node of deployment.nodes(BUCKET)) {
    await node.call('ACL', 'SETUSER', 'deaf', 'on', '>pw', '+ping', '+info', '+client');
  }
  await sentinel.call('ACL', 'SETUSER', 'default', '-publish');
  await sentinel.call('SENTINEL', 'SET', BUCKET, 'auth-user', 'deaf', 'auth-pass', 'pw');
}

describe('Sentinels', () => {
  test('the newer epoch wins over a stale Sentinel, even the only one configured', async () => {
    const deployment = await deploy('single', { ...MANUAL_FAILOVER, sentinels: 3 });
    const [leader, , stale] = deployment.sentinels;
    const old = await deployment.master(BUCKET);
    await isolate(deployment, stale);
    const running = await (await proxyOn(deployment, stale)).connect();

    await leader.call('SENTINEL', 'FAILOVER', BUCKET);
    const successor = await newMasterOf(deployment, BUCKET, old);
    const started = await (await proxyOn(deployment, stale)).connect();

    expect([await running.call('INCR', 'n'), await started.call('INCR', 'n')]).toEqual([1, 2]);
    expect(await successor.call('GET', 'n')).toBe('2');
    expect((await viewOf(stale, BUCKET)).address).toEqual(old.address);
  });

  test('traffic moves when the only configured Sentinel is cut off together with the master', async () => {
    const deployment = await deploy('single', { replicas: 1, sentinels: 3, failoverTimeoutMs: 3000 });
    const [first] = deployment.sentinels;
    const proxy = await proxyOn(deployment, first, { flags: LONG_FAILOVER_WAIT });
    const client = await proxy.connect();
    const [old, replica] = deployment.nodes(BUCKET);

    await Promise.all([first.freeze(), old.freeze()]);
    await logged(proxy, 'holding commands');
    expect(await client.call('INCR', 'n')).toBe(1);
    await Promise.all([first.thaw(), old.thaw()]);
    await logged(proxy, 'a Sentinel is reachable again');
    expect(await client.call('INCR', 'n')).toBe(2);
    expect(await replica.call('GET', 'n')).toBe('2');
  });

  test('with no Sentinel the known master stays in use, and a later failover is followed', async () => {
    const deployment = await deploy('single', MANUAL_FAILOVER);
    const [sentinel] = deployment.sentinels;
    const proxy = await deployment.proxy();
    await sentinel.kill();
    await logged(proxy, 'no Sentinel reachable; known masters stay in use');

    const client = await proxy.connect();
    expect(await client.call('INCR', 'n')).toBe(1);
    await expect(client.call('SENTINEL', 'MASTERS')).rejects.toThrow(/^ERR no Sentinel reachable/);

    await sentinel.restart();
    await logged(proxy, 'a Sentinel is reachable again');
    await deployment.topology.settled(BUCKET);
    const successor = await deployment.topology.failover(BUCKET);
    expect(await client.call('INCR', 'n')).toBe(2);
    expect(await successor.call('GET', 'n')).toBe('2');
  });

  test('started before Sentinel, it says what it waits for and then serves the client that waited', async () => {
    const deployment = await deploy('single');
    const [sentinel] = deployment.sentinels;
    await sentinel.kill();
    const proxy = await deployment.proxy(LONG_FAILOVER_WAIT, { ready: false });
    const reply = (await proxy.connect()).call('INCR', 'n');

    await until(() => proxy.logs.some(({ problem }) => /^no Sentinel reachable/.test(problem)));
    await sentinel.restart();
    expect(await reply).toBe(1);
  });

  test('no Sentinel and an unknown master name are different messages', async () => {
    const deployment = await deploy('single');
    const [sentinel] = deployment.sentinels;
    const options = { bucket: 'typo', flags: ['--failover-wait', '100ms'], ready: false };
    const proxy = await proxyOn(deployment, sentinel, options);
    const refusal = async () => (await (await proxy.connect()).pipeline([['PING']]))[0].message;

    await until(async () =>
      /^LOADING .*unknown master name: no Sentinel monitors 'typo'$/.test(await refusal()),
    );
    await sentinel.kill();
    await until(async () => !(await refusal()).includes('unknown master name'));
    expect(await refusal()).toContain(`no Sentinel reachable (${formatAddress(sentinel.address)}: `);
  });

  test('a subscription to Sentinel that has silently died is replaced', async (t) => {
    const deployment = await deploy('single');
    const subscriptions = [];
    const relay = createServer((near) => {
      const far = connect(deployment.sentinels[0].address);
      near.on('data', (data) => data.includes('psubscribe') && subscriptions.push(far));
      near.pipe(far).pipe(near);
      for (const socket of [near, far]) socket.on('error', () => {});
      near.on('close', () => far.destroy());
    });
    await once(relay.listen(0, '127.0.0.1'), 'listening');
    t.onTestFinished(() => void relay.close());
    await proxyOn(deployment, { address: { host: '127.0.0.1', port: relay.address().port } });

    const before = subscriptions.length;
    subscriptions.at(-1).unpipe();
    await until(() => subscriptions.length > before, { what: 'a new subscription' });
  });
});
