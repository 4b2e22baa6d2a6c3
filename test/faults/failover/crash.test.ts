import { describe, expect, test } from 'vitest';
import { commands } from '../../support/commands.js';
import {
  BUCKET,
  crash,
  LONG_FAILOVER_WAIT,
  logged,
  newMasterOf,
  replicated,
} from '../../support/failover.js';
import { deploy } from '../../support/fixtures.js';
import { until } from '../../support/poll.js';
import { RespError } from '../../support/resp.js';

const errorLike = (pattern) => new RespError(expect.stringMatching(pattern));

describe('a master that dies or freezes', () => {
  test.for(['kill', 'freeze'])('after a %s, commands wait in order and run once', async (how) => {
    const deployment = await deploy('single', { replicas: 1 });
    const proxy = await deployment.proxy(LONG_FAILOVER_WAIT);
    const client = await proxy.connect();
    await client.call('RPUSH', 'list', 'before');
    await replicated(deployment);

    proxy.logs.length = 0;
    await (await deployment.master(BUCKET))[how]();
    await logged(proxy, 'holding commands');
    const items = Array.from({ length: 300 }, (_, i) => String(i));
    const newClient = (await proxy.connect()).call('LINDEX', 'list', 0);

    expect(await client.pipeline(items.map((item) => ['RPUSH', 'list', item]))).toEqual(
      items.map((_, i) => i + 2),
    );
    expect(await newClient).toBe('before');
    expect(await deployment.direct(BUCKET, 'LRANGE', 'list', 1, -1)).toEqual(items);
  });

  test('a large write that waits for the new master reaches it whole', async () => {
    const deployment = await deploy('single', { replicas: 1 });
    const proxy = await deployment.proxy(LONG_FAILOVER_WAIT);
    const client = await proxy.connect();
    await client.call('SET', 'large', '');
    await replicated(deployment);

    proxy.logs.length = 0;
    await (await deployment.master(BUCKET)).kill();
    await logged(proxy, 'holding commands');
    const value = Array.from({ length: 200_000 }, (_, i) => i).join();
    expect(await client.call('APPEND', 'large', value)).toBe(value.length);
    expect((await deployment.direct(BUCKET, 'GET', 'large')) === value).toBe(true);
  });

  test('of the commands in flight, a read is sent again and a write has an unknown outcome', async () => {
    const deployment = await deploy('single', { replicas: 1 });
    const client = await (await deployment.proxy(LONG_FAILOVER_WAIT)).connect();
    await client.call('MSET', 'a', '1', 'n', '1');
    await replicated(deployment);
    const master = await deployment.master(BUCKET);

    await master.call('CLIENT', 'PAUSE', 30_000, 'WRITE');
    const replies = client.pipeline(commands('INCR other; GET a; GET n; INCR n'));
    await until(async () => /flags=b .*cmd=incr/.test(await master.call('CLIENT', 'LIST')));
    await master.kill();

    const unknown = errorLike(
      /^ERR lost the connection to bucket 'bucket-1'.*outcome of the command is unknown$/,
    );
    expect(await replies).toEqual([unknown, '1', errorLike(/the command had no effect$/), unknown]);
    expect(await client.call('MGET', 'other', 'n')).toEqual([null, '1']);
  });

  test('an old master that comes back and claims the role gets no write', async () => {
    const deployment = await deploy('single', { replicas: 1 });
    const early = await (await deployment.proxy(LONG_FAILOVER_WAIT)).connect();
    const old = await deployment.master(BUCKET);
    const successor = await crash(deployment, BUCKET, 'kill');
    await old.restart();
    await old.call('ACL', 'SETUSER', 'default', '-slaveof', '-replicaof');

    const late = await (await deployment.proxy()).connect();
    expect([await early.call('INCR', 'n'), await late.call('INCR', 'n')]).toEqual([1, 2]);
    expect(await successor.call('GET', 'n')).toBe('2');
    expect((await old.info('replication')).role).toBe('master');
    expect(await old.call('DBSIZE')).toBe(0);
  });

  test('a write in flight to a frozen master is not acknowledged when that master wakes up replaced', async () => {
    const deployment = await deploy('single', { replicas: 1 });
    const proxy = await deployment.proxy(LONG_FAILOVER_WAIT);
    const client = await proxy.connect();
    await client.call('PING');
    const old = await deployment.master(BUCKET);
    const direct = await deployment.connect(old.address);
    await direct.call('CLIENT', 'PAUSE', 60_000, 'WRITE');
    client.send(['INCR', 'n']);
    await until(async () => /flags=b .*cmd=incr/.test(await old.call('CLIENT', 'LIST')));

    await old.freeze();
    await newMasterOf(deployment, BUCKET, old);
    await logged(proxy, 'the master changed');
    // The old master reads this as it wakes up, and is then free to run the write.
    direct.send(['CLIENT', 'UNPAUSE']);
    await old.thaw();
    expect(await direct.read()).toBe('OK');
    expect(await client.read()).toEqual(errorLike(/outcome of the command is unknown$/));
    expect(await client.call('INCR', 'n')).toBe(1);
  });

  test('a master that only stalls answers everything, once', async () => {
    const deployment = await deploy('single');
    const proxy = await deployment.proxy(LONG_FAILOVER_WAIT);
    const client = await proxy.connect();
    await client.call('PING');
    const master = await deployment.master(BUCKET);

    await master.freeze();
    client.send(['INCR', 'n']);
    await logged(proxy, 'holding commands');
    client.send(['INCR', 'n']);
    await master.thaw();
    expect([await client.read(), await client.read()]).toEqual([1, 2]);
  });

  test('after failover-wait the error names the bucket, and the connection serves again later', async () => {
    const deployment = await deploy('single');
    const proxy = await deployment.proxy(['--failover-wait', '2s']);
    const client = await proxy.connect();
    const master = await deployment.master(BUCKET);

    const killedAt = performance.now();
    await master.kill();
    await logged(proxy, 'holding commands');
    await expect(client.call('INCR', 'n')).rejects.toThrow(/^MASTERDOWN 'bucket-1' has no master/);
    expect(performance.now() - killedAt).toBeGreaterThan(1900);

    await master.restart();
    expect(await until(() => client.call('INCR', 'n'))).toBe(1);
  });

  test('past failover-buffer a command is refused at once, and those that fit still run', async () => {
    const deployment = await deploy('single');
    const proxy = await deployment.proxy([...LONG_FAILOVER_WAIT, '--failover-buffer', '100kb']);
    const client = await proxy.connect();
    const master = await deployment.master(BUCKET);
    await master.kill();
    await logged(proxy, 'holding commands');

    const fitting = client.call('SET', 'small', 'x'.repeat(1000));
    await expect((await proxy.connect()).call('SET', 'large', 'x'.repeat(200_000))).rejects.toThrow(
      /^MASTERDOWN 'bucket-1'.*failover-buffer is full$/,
    );
    await master.restart();
    expect(await fitting).toBe('OK');
    expect(await master.call('KEYS', '*')).toEqual(['small']);
  });

  test('other buckets serve old and new clients while one has commands waiting', async () => {
    const deployment = await deploy('multi', { buckets: [BUCKET, 'bucket-2'] });
    await Promise.all([deployment.place('stuck', BUCKET), deployment.place('free', 'bucket-2')]);
    const proxy = await deployment.proxy(LONG_FAILOVER_WAIT);
    const [waiting, other] = [await proxy.connect(), await proxy.connect()];
    const master = await deployment.master(BUCKET);

    await master.freeze();
    waiting.send(['INCR', 'stuck']);
    expect(await other.call('INCR', 'free')).toBe(1);
    await logged(proxy, 'holding commands');
    expect(await (await proxy.connect()).pipeline([['PING'], ['INCR', 'free']])).toEqual(['PONG', 2]);
    expect(waiting.unread).toBe(0);

    await master.thaw();
    expect(await waiting.read()).toBe(1);
  });
});
