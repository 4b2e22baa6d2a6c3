import { afterEach, beforeAll, beforeEach, describe, expect, onTestFinished, test } from 'vitest';
import { nodeId } from '../../../src/tools/dev/cluster.js';
import { slotOf } from '../../support/cluster.js';
import { ALL_MODES, commands, range } from '../../support/commands.js';
import { MANUAL_FAILOVER } from '../../support/failover.js';
import { sharedDeployment } from '../../support/fixtures.js';
import { until } from '../../support/poll.js';
import { runCli } from '../../support/settings.js';

/** No replica lags this much, however busy the machine is. */
const ANY_LAG = '--replica-max-lag=20s';

describe.each(ALL_MODES)('in %s mode', (mode) => {
  // The key b, and every key with that shard key, is in this bucket.
  const BUCKET = 'bucket-1';
  const buckets = { single: [BUCKET], multi: [BUCKET, 'bucket-2'] }[mode];
  const deployment = sharedDeployment(mode, { ...MANUAL_FAILOVER, buckets });
  let [master, replica, proxy, client] = [];

  beforeAll(async () => {
    if (mode === 'multi') await deployment.place('b', BUCKET);
  });
  beforeEach(async () => {
    await deployment.topology.settled(BUCKET);
    [master, [replica]] = [await deployment.master(BUCKET), await deployment.topology.replicas(BUCKET)];
    proxy = await deployment.proxy([ANY_LAG]);
    client = await proxy.connect();
    expect(await client.pipeline(commands('SET b 0; READONLY'))).toEqual(['OK', 'OK']);
    await untilServedBy(replica);
  });
  afterEach(async () => {
    await deployment.clear();
    expect(proxy.logs.filter(({ stack }) => stack !== undefined)).toEqual([]);
  });

  const hitsAt = async (node) => Number((await node.info('stats')).keyspace_hits);
  async function isServedBy(node, reader = client) {
    const before = await hitsAt(node);
    await reader.call('GET', 'b');
    return (await hitsAt(node)) > before;
  }
  const untilServedBy = (node, reader = client) => until(() => isServedBy(node, reader));

  test('READONLY sends reads to a replica, until READWRITE or RESET', async () => {
    expect(await isServedBy(master, await proxy.connect())).toBe(true);
    for (const undo of ['READWRITE', 'RESET']) {
      await client.call(undo);
      expect(await isServedBy(master)).toBe(true);
      await client.call('READONLY');
      await untilServedBy(replica);
    }
  });

  test('--read-from replica is where connections start, and where RESET returns them', async () => {
    const reader = await (await deployment.proxy(['--read-from=replica', ANY_LAG])).connect();
    await untilServedBy(replica, reader);
    await reader.call('READWRITE');
    expect(await isServedBy(master, reader)).toBe(true);
    await reader.call('RESET');
    await untilServedBy(replica, reader);
  });

  test('writes, transactions and blocking commands go to the master', async () => {
    await client.call('XADD', 's{b}', '*', 'f', 'v');
    const before = await hitsAt(replica);
    const replies = await client.pipeline(
      commands('INCR b; MULTI; GET b; EXEC; RPUSH q{b} x; BLPOP q{b} 0; XREAD BLOCK 1 STREAMS s{b} $'),
    );
    expect(replies).toEqual([1, 'OK', 'QUEUED', ['1'], 1, ['q{b}', 'x'], null]);
    expect(await hitsAt(replica)).toBe(before);
  });

  test('a read never sees a write that the client sent after it', async () => {
    const replies = await client.pipeline(range(200).flatMap(() => commands('GET b; INCR b')));
    expect(range(200).filter((i) => !(Number(replies[2 * i]) <= i))).toEqual([]);
  });

  test('the master serves the reads that a frozen replica holds, and those after', async () => {
    await replica.freeze();
    onTestFinished(() => replica.thaw());
    expect(await client.pipeline(commands('GET b; MGET b b; INCR b; GET b'))).toEqual([
      '0',
      ['0', '0'],
      1,
      '1',
    ]);
    await replica.thaw();
    await untilServedBy(replica);
  });

  test('a replica that lags is left out until it has caught up', async () => {
    client = await (await deployment.proxy(['--replica-max-lag=300ms', '--read-from=replica'])).connect();
    await untilServedBy(replica);
    // A paused replica goes on answering reads, but applies nothing.
    await replica.call('CLIENT', 'PAUSE', 30_000, 'WRITE');
    onTestFinished(() => replica.call('CLIENT', 'UNPAUSE'));
    await client.call('INCR', 'b');
    await until(async () => (await client.call('GET', 'b')) === '1');
    await replica.call('CLIENT', 'UNPAUSE');
    await untilServedBy(replica);
  });

  test('a replica that is down, and then syncing, is left out', async () => {
    await replica.kill();
    expect(await client.pipeline(commands('GET b; INCR b'))).toEqual(['0', 1]);
    // Saving for the full sync now takes a while, and the replica has no data meanwhile.
    await master.call('CONFIG', 'SET', 'rdb-key-save-delay', 300_000);
    onTestFinished(() => master.call('CONFIG', 'SET', 'rdb-key-save-delay', 0));
    await replica.restart();
    const values = new Set();
    await until(async () => {
      const before = await hitsAt(replica);
      values.add(...(await client.pipeline([['GET', 'b']])));
      return (await hitsAt(replica)) > before;
    });
    expect([...values]).toEqual(['1']);
    expect(await hitsAt(replica)).toBeGreaterThan(0);
  });

  test('reads go on through a failover, and then come from the former master', async () => {
    await client.call('WAIT', 1, 20_000);
    let done = false;
    const failover = deployment.topology
      .failover(BUCKET)
      .then(() => deployment.topology.settled(BUCKET))
      .finally(() => {
        done = true;
      });
    const values = new Set();
    await until(async () => values.add(...(await client.pipeline([['GET', 'b']]))) && done, {
      timeout: 50_000,
    });
    await failover;
    expect([...values]).toEqual(['0']);
    await untilServedBy(master);
  });

  if (mode === 'multi') {
    test('a key that is being moved is never found missing', async () => {
      await client.pipeline(commands('SET moving here; WAIT 1 20000'));
      const values = new Set();
      for (const bucket of ['bucket-1', 'bucket-2', 'bucket-1']) {
        let result: unknown;
        void runCli(['move', 'moving', bucket, ...deployment.sentinelFlags]).then((outcome) => {
          result = outcome;
        });
        while (result === undefined) values.add(await client.call('GET', 'moving'));
        expect(result).toMatchObject({ status: 0 });
      }
      expect([...values]).toEqual(['here']);
    });
  }

  if (mode === 'cluster') {
    test('masters serve while a slot is half moved, as a replica would find its keys missing', async () => {
      const [slot, target] = [slotOf('f'), await deployment.master('bucket-2')];
      await client.call('SET', 'f', 'here');
      await target.call('CLUSTER', 'SETSLOT', slot, 'IMPORTING', nodeId(master));
      await master.call('CLUSTER', 'SETSLOT', slot, 'MIGRATING', nodeId(target));
      await master.call('MIGRATE', target.address.host, target.address.port, 'f', 0, 10_000);
      await untilServedBy(master);
      expect(await client.call('GET', 'f')).toBe('here');

      for (const node of [target, master])
        await node.call('CLUSTER', 'SETSLOT', slot, 'NODE', nodeId(target));
      await untilServedBy(replica);
      expect(await client.call('GET', 'f')).toBe('here');
    });
  }
});
