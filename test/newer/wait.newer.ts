import { beforeAll, describe, expect, test } from 'vitest';
import { describeWait } from '../faults/replication/wait-cases.js';
import { commands } from '../support/commands.js';
import type { Deployment } from '../support/deployment.js';
import { MANUAL_FAILOVER } from '../support/failover.js';
import { sharedDeployment } from '../support/fixtures.js';
import { until } from '../support/poll.js';
import { clientAs, lagging } from '../support/replication.js';

describeWait('single');
describeWait('cluster');

describe.each([
  ['single', 0],
  ['cluster', 1],
])('WAITAOF in %s mode, with %i replicas', (mode, replicas) => {
  const deployment = sharedDeployment(mode, {
    ...MANUAL_FAILOVER,
    replicas,
    redisConfig: ['appendonly yes'],
  });
  let proxy: Awaited<ReturnType<Deployment['proxy']>>;
  let nodes = [];
  const configure = (...args) => Promise.all(nodes.map((node) => node.call('CONFIG', 'SET', ...args)));

  beforeAll(async () => {
    nodes = deployment.buckets.flatMap((name) => deployment.nodes(name));
    for (const node of nodes) {
      await node.call(
        'ACL',
        'SETUSER',
        'keyferry',
        ...'on >password +ping +role +info +command +script|load +function|list +function|dump +function|restore +cluster|nodes +cluster|info'.split(
          ' ',
        ),
      );
    }
    proxy = await deployment.proxy(['--redis-username', 'keyferry', '--redis-password', 'password']);
  });

  test('it counts no AOF that has not been synced', async () => {
    await configure('appendfsync', 'no');
    const client = await proxy.connect();
    expect(await client.pipeline(commands('SET k v; WAITAOF 1 0 400'))).toEqual(['OK', [0, 0]]);
  });

  test('it counts none inside a transaction either', async () => {
    await configure('appendfsync', 'no');
    const client = await proxy.connect();
    const replies = await client.pipeline(commands('SET k v; MULTI; EXISTS k; WAITAOF 1 0 0; EXEC'));
    expect(replies.at(-1)).toEqual([1, [0, 0]]);
  });

  test('it counts synced ones, for a user with no other right', async () => {
    await configure('appendfsync', 'always');
    const client = await clientAs(deployment, proxy, 'writer', '~* +set +waitaof');
    const replies = await client.pipeline(commands(`SET k v; WAITAOF 1 ${replicas} 20000`));
    expect(replies).toEqual(['OK', [1, replicas]]);
    const replicaNodes = deployment.buckets.flatMap((name) => deployment.nodes(name).slice(1));
    const late = await lagging(replicaNodes, () => client.pipeline(commands('SET k w; WAITAOF 1 1 100')));
    expect(late).toEqual(['OK', [1, 0]]);
  });

  test('it ends while another client keeps writing', async () => {
    await configure('appendfsync', 'everysec');
    const [client, other] = [await proxy.connect(), await proxy.connect()];
    client.send(['SET', 'k', 'v'], ['WAITAOF', 1, replicas, 0]);
    await until(async () => (await other.call('SET', 'k', 'w')) && client.unread === 2);
    expect([await client.read(), await client.read()]).toEqual(['OK', [1, replicas]]);
  });

  test("it leaves the functions alone, and no connection with the proxy's rights", async () => {
    await configure('appendfsync', 'always');
    const client = await proxy.connect();
    await client.call(
      'FUNCTION',
      'LOAD',
      "#!lua name=lib\nredis.register_function('f', function() return 7 end)",
    );
    expect(await client.pipeline(commands('RPUSH l a; WAITAOF 1 0 0; FCALL f 0; BLPOP l 0'))).toEqual([
      1,
      [1, expect.any(Number)],
      7,
      ['l', 'a'],
    ]);
  });

  test("it gives Redis's errors", async () => {
    const bad = commands('WAITAOF 2 0 0; WAITAOF 0 -1 0; WAITAOF x 0 0; WAITAOF 0 0 -1');
    const direct = await deployment.connect(nodes[0].address);
    expect(await (await proxy.connect()).pipeline(bad)).toEqual(await direct.pipeline(bad));
    const client = await clientAs(deployment, proxy, 'impatient', '~* +set');
    await expect(client.call('WAITAOF', 0, 0, 0)).rejects.toThrow(/^NOPERM .*'waitaof'/);
  });

  test('it counts nothing, and the log says why, while Redis refuses writes', async ({ onTestFinished }) => {
    const client = await proxy.connect();
    await client.call('SET', 'k', 'v');
    onTestFinished(() => configure('maxmemory', 0));
    await configure('maxmemory', 1);
    expect(await client.call('WAITAOF', 1, 0, 0)).toEqual([0, 0]);
    expect(proxy.logs.find(({ msg }) => msg.startsWith('WAITAOF answers 0')).problem).toMatch(/^OOM/);
  });
});
