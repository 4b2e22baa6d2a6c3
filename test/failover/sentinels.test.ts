import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { describe, expect, test } from 'vitest';
import { formatAddress } from '../../src/common/address.js';
import { viewOf } from '../../src/dev/health.js';
import { BUCKET, CALM, logged, ownRig, PATIENT, successorOf } from '../support/failover.js';
import { until } from '../support/poll.js';

const ALONE = { ...CALM, replicas: 0 };

function proxyOn(rig, sentinel, { bucket = BUCKET, flags = [], ready = true } = {}) {
  const target = ['--sentinel-addr', formatAddress(sentinel.address), '--single-bucket', bucket];
  return rig.proxy(['--listen-addr', '127.0.0.1:0', ...target, ...flags], { instead: true, ready });
}

/** Keeps a Sentinel from hearing the others, and from reconfiguring any node. */
async function deafen(rig, sentinel) {
  for (const node of rig.topology.nodes(BUCKET)) {
    await node.call('ACL', 'SETUSER', 'deaf', 'on', '>pw', '+ping', '+info', '+client');
  }
  await sentinel.call('ACL', 'SETUSER', 'default', '-publish');
  await sentinel.call('SENTINEL', 'SET', BUCKET, 'auth-user', 'deaf', 'auth-pass', 'pw');
}

describe('Sentinels', () => {
  test('the newer epoch wins over a stale Sentinel, even the only one configured', async (t) => {
    const rig = await ownRig(t, 'single', { ...CALM, sentinels: 3 });
    const [leader, , stale] = rig.topology.sentinels;
    const old = await rig.topology.master(BUCKET);
    await deafen(rig, stale);
    const running = await (await proxyOn(rig, stale)).connect();

    await leader.call('SENTINEL', 'FAILOVER', BUCKET);
    const successor = await successorOf(rig, BUCKET, old);
    const started = await (await proxyOn(rig, stale)).connect();

    expect([await running.call('INCR', 'n'), await started.call('INCR', 'n')]).toEqual([1, 2]);
    expect(await successor.call('GET', 'n')).toBe('2');
    expect((await viewOf(stale, BUCKET)).address).toEqual(old.address);
  });

  test('traffic moves when the only configured Sentinel is cut off together with the master', async (t) => {
    const rig = await ownRig(t, 'single', { sentinels: 3, failoverTimeoutMs: 3000 });
    const [first] = rig.topology.sentinels;
    const proxy = await proxyOn(rig, first, { flags: PATIENT });
    const client = await proxy.connect();
    const [old, replica] = rig.topology.nodes(BUCKET);

    await Promise.all([first.freeze(), old.freeze()]);
    await logged(proxy, 'holding commands');
    expect(await client.call('INCR', 'n')).toBe(1);
    await Promise.all([first.thaw(), old.thaw()]);
    await logged(proxy, 'a Sentinel is reachable again');
    expect(await client.call('INCR', 'n')).toBe(2);
    expect(await replica.call('GET', 'n')).toBe('2');
  });

  test('with no Sentinel the known master stays in use, and a later failover is followed', async (t) => {
    const rig = await ownRig(t, 'single', CALM);
    const [sentinel] = rig.topology.sentinels;
    const proxy = await rig.proxy();
    await sentinel.kill();
    await logged(proxy, 'no Sentinel reachable; known masters stay in use');

    const client = await proxy.connect();
    expect(await client.call('INCR', 'n')).toBe(1);
    await expect(client.call('SENTINEL', 'MASTERS')).rejects.toThrow(/^ERR no Sentinel reachable/);

    await sentinel.restart();
    await logged(proxy, 'a Sentinel is reachable again');
    await rig.topology.settled(BUCKET);
    const successor = await rig.topology.failover(BUCKET);
    expect(await client.call('INCR', 'n')).toBe(2);
    expect(await successor.call('GET', 'n')).toBe('2');
  });

  test('started before Sentinel, it says what it waits for and then serves the client that waited', async (t) => {
    const rig = await ownRig(t, 'single', ALONE);
    const [sentinel] = rig.topology.sentinels;
    await sentinel.kill();
    const proxy = await rig.proxy(PATIENT, { ready: false });
    const reply = (await proxy.connect()).call('INCR', 'n');

    await until(() => proxy.logs.some(({ problem }) => /^no Sentinel reachable/.test(problem)));
    await sentinel.restart();
    expect(await reply).toBe(1);
  });

  test('no Sentinel and an unknown master name are different messages', async (t) => {
    const rig = await ownRig(t, 'single', ALONE);
    const [sentinel] = rig.topology.sentinels;
    const options = { bucket: 'typo', flags: ['--failover-wait', '100ms'], ready: false };
    const proxy = await proxyOn(rig, sentinel, options);
    const refusal = async () => (await (await proxy.connect()).pipeline([['PING']]))[0].message;

    await until(async () =>
      /^LOADING .*unknown master name: no Sentinel monitors 'typo'$/.test(await refusal()),
    );
    await sentinel.kill();
    await until(async () => !(await refusal()).includes('unknown master name'));
    expect(await refusal()).toContain(`no Sentinel reachable (${formatAddress(sentinel.address)}: `);
  });

  test('a subscription to Sentinel that has silently died is replaced', async (t) => {
    const rig = await ownRig(t, 'single', ALONE);
    const subscriptions = [];
    const relay = createServer((near) => {
      const far = connect(rig.topology.sentinels[0].address);
      near.on('data', (data) => data.includes('psubscribe') && subscriptions.push(far));
      near.pipe(far).pipe(near);
      for (const socket of [near, far]) socket.on('error', () => {});
      near.on('close', () => far.destroy());
    });
    await once(relay.listen(0, '127.0.0.1'), 'listening');
    t.onTestFinished(() => void relay.close());
    await proxyOn(rig, { address: { host: '127.0.0.1', port: relay.address().port } });

    const before = subscriptions.length;
    subscriptions.at(-1).unpipe();
    await until(() => subscriptions.length > before, { what: 'a new subscription' });
  });
});
