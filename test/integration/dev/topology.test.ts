import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { makeCertificates } from '../../support/certificates.js';
import { until } from '../../support/poll.js';
import { startTopology, type Topology, type TopologyOptions } from '../../support/topology.js';

async function start(options: TopologyOptions = {}) {
  const topology = await startTopology(options);
  onTestFinished(() => topology.stop());
  return topology;
}

describe('a topology with two buckets and a locator', () => {
  let topology: Topology;
  beforeAll(async () => {
    // With the default timeout, Sentinel would replace a master that only lacks CPU.
    topology = await startTopology({
      buckets: ['a', 'b'],
      locator: 'locator',
      replicas: 2,
      downAfterMs: 30_000,
    });
  });
  afterAll(() => topology?.stop());

  it('has every master known to every Sentinel', async () => {
    expect(topology.sentinels).toHaveLength(3);
    for (const name of ['a', 'b', 'locator']) {
      const { host, port } = (await topology.master(name)).address;
      for (const sentinel of topology.sentinels) {
        expect(await sentinel.call('SENTINEL', 'GET-MASTER-ADDR-BY-NAME', name)).toEqual([host, `${port}`]);
      }
    }
  });

  it('replicates each master to its replicas', async () => {
    await (await topology.master('a')).call('SET', 'key', 'value');
    const replicas = await topology.replicas('a');
    expect(replicas).toHaveLength(2);
    for (const replica of replicas) expect(await until(() => replica.call('GET', 'key'))).toBe('value');
  });

  it('adds a bucket that can fail over', async () => {
    await topology.addBucket('c');
    expect(topology.nodes('c').slice(1)).toContain(await topology.failover('c'));
  });

  it('refuses a name that is unknown or taken', async () => {
    await expect(topology.master('nowhere')).rejects.toThrow('no master named nowhere');
    await expect(topology.addBucket('a')).rejects.toThrow('already has a master named a');
  });
});

describe('faults', () => {
  it('fails over right after the start, and back once settled', async () => {
    const topology = await start({ buckets: ['a'] });
    const [first, second] = topology.nodes('a');
    expect(await topology.failover('a')).toBe(second);
    await topology.settled('a');
    expect(await first.info('replication')).toMatchObject({ role: 'slave', master_link_status: 'up' });
    expect(await topology.failover('a')).toBe(first);
  });

  it('replaces a killed master, which returns on its port as a replica', async () => {
    const topology = await start({ buckets: ['a'] });
    const [first, second] = topology.nodes('a');
    await first.kill();
    await expect(first.call('PING')).rejects.toThrow('ECONNREFUSED');
    await topology.settled('a');
    expect(await topology.master('a')).toBe(second);

    await second.call('SET', 'key', 'written meanwhile');
    await first.restart();
    await topology.settled('a');
    expect(await first.call('GET', 'key')).toBe('written meanwhile');
  });

  it('replaces a frozen master, which answers again once thawed', async () => {
    const topology = await start({ buckets: ['a'] });
    const [first, second] = topology.nodes('a');
    await first.freeze();
    await topology.settled('a');
    expect(await topology.master('a')).toBe(second);
    await first.thaw();
    await topology.settled('a');
    expect(await first.info('replication')).toMatchObject({ role: 'slave' });
  });

  it('fails over without a frozen Sentinel', async () => {
    const topology = await start({ buckets: ['a'] });
    await topology.sentinels[0].freeze();
    expect(await topology.failover('a')).toBe(topology.nodes('a')[1]);
  });
});

describe('options', () => {
  it('runs a bare master with extra config lines', async () => {
    const topology = await start({ buckets: ['a'], replicas: 0, sentinels: 1, redisConfig: ['databases 3'] });
    expect(await topology.replicas('a')).toEqual([]);
    expect(await (await topology.master('a')).call('CONFIG', 'GET', 'databases')).toEqual(['databases', '3']);
  });

  it('fails over and adds a bucket with passwords, TLS and a hostname', async () => {
    const certificates = await makeCertificates();
    onTestFinished(certificates.remove);
    const topology = await start({
      buckets: ['a'],
      host: 'localhost',
      redisPassword: 'for "redis"',
      sentinelPassword: 'for sentinel',
      tls: { ...certificates.server, requireClientCert: true },
    });
    const master = await topology.failover('a');
    expect(master.address.host).toBe('localhost');
    expect(await master.call('CONFIG', 'GET', 'port')).toEqual(['port', '0']);
    expect(await master.call('CONFIG', 'GET', 'requirepass')).toEqual(['requirepass', 'for "redis"']);
    await expect(topology.sentinels[0].call('AUTH', 'wrong')).rejects.toThrow('WRONGPASS');
    await topology.addBucket('b');
    expect(await topology.replicas('b')).toHaveLength(1);
  });

  it('fails over on IPv6', async () => {
    const topology = await start({ buckets: ['a'], host: '::1' });
    expect((await topology.failover('a')).address.host).toBe('::1');
  });

  it("shows the server's log when it does not start", async () => {
    await expect(startTopology({ redisConfig: ['no-such-setting 1'] })).rejects.toThrow(
      /did not start.*no-such-setting/s,
    );
  });
});
