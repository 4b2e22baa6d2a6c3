import { describe, expect, test } from 'vitest';
import { collectGarbage } from '../../../src/admin/gc.js';
import { moveKey } from '../../../src/admin/keys.js';
import { commands, names } from '../../support/commands.js';
import { sharedDeployment } from '../../support/fixtures.js';
import { countAcrossProxies } from '../../support/load.js';
import { fill, holders, locationOf, operate } from '../../support/moves.js';
import { until } from '../../support/poll.js';
import { Push, RespError } from '../../support/resp.js';

const deployment = sharedDeployment('multi', { proxies: 3 });

const move = (key, bucket, options = {}) =>
  operate(deployment, (connected) => moveKey(connected, Buffer.from(key, 'latin1'), bucket, options));

const blockedOn = (bucket, count = 1) =>
  until(
    async () => (await deployment.direct(bucket, 'INFO', 'clients')).includes(`blocked_clients:${count}\r`),
    { what: `${count} blocked on ${bucket}` },
  );

describe('a group that moves', () => {
  test('keeps its types, expiry, stream groups and databases', async () => {
    const { client } = deployment;
    await deployment.place('t', 'bucket-1');
    await client.pipeline([
      ['SET', 't', 'the shard key itself'],
      ['SET', '\xff\x00{t}', '\xfe\r\n', 'PXAT', 4_000_000_000_123],
      ['RPUSH', 'l{t}', 'a', 'b'],
      ['HSET', 'h{t}', 'f', 'v'],
      ['SADD', '{t}s', 1, 2],
      ['ZADD', 'z{t}z', 1.5, 'm'],
      ['XADD', 'x{t}', '1-1', 'f', 'v'],
      ['XGROUP', 'CREATE', 'x{t}', 'g', '0'],
      ['XREADGROUP', 'GROUP', 'g', 'c', 'STREAMS', 'x{t}', '>'],
      ['SET', '{other}{t}', 'not in the group'],
      ['SELECT', 7],
      ['SET', 'l{t}', 'another database'],
      ['SELECT', 0],
    ]);
    const look = [
      ['MGET', 't', '\xff\x00{t}', '{other}{t}'],
      ['PEXPIRETIME', '\xff\x00{t}'],
      ['TTL', 't'],
      ['LRANGE', 'l{t}', 0, -1],
      ['HGETALL', 'h{t}'],
      ['SMEMBERS', '{t}s'],
      ['ZSCORE', 'z{t}z', 'm'],
      ['XPENDING', 'x{t}', 'g'],
      ['XINFO', 'GROUPS', 'x{t}'],
      ['SELECT', 7],
      ['GET', 'l{t}'],
      ['SELECT', 0],
    ];
    const before = await client.pipeline(look);
    expect(before[1]).toBe(4_000_000_000_123);

    expect(await move('l{t}', 'bucket-2')).toEqual({
      shardKey: 't',
      from: 'bucket-1',
      to: 'bucket-2',
      keys: 8,
    });
    expect(await client.pipeline(look)).toEqual(before);
    expect(await locationOf(deployment, 't')).toBe('bucket-2');
    expect(await holders(deployment, 'x{t}')).toEqual(['bucket-2']);
    expect(await deployment.direct('bucket-1', 'INFO', 'keyspace')).not.toContain('db7');
  });

  test('loses, doubles and delays no write while it goes round the buckets', async () => {
    const keys = ['hot', ...names('{hot}', 8)];
    await fill(deployment, 'bucket-1', keys);
    const load = await countAcrossProxies(deployment.proxies, [...keys, ...names('bystander', 9)]);
    for (let i = 1; i <= 12; i++) await move('hot', `bucket-${(i % 3) + 1}`);
    expect(await load.stop()).toEqual([]);
    expect(await holders(deployment, '{hot}3')).toEqual(['bucket-1']);
  });

  test('takes along the keys that are created meanwhile', async () => {
    const { proxies } = deployment;
    await fill(deployment, 'bucket-1', ['first{grow}']);
    let created = 0;
    let running = true;
    const writers = proxies.map(async (proxy, p) => {
      const client = await proxy.connect();
      await client.call('SELECT', p);
      while (running) await client.call('SET', `{grow}${created++}`, 'v');
    });
    for (const bucket of ['bucket-2', 'bucket-3', 'bucket-1', 'bucket-2']) await move('grow', bucket);
    running = false;
    await Promise.all(writers);

    const count =
      "local n = 0 for db = 0, 2 do redis.call('SELECT', db) n = n + #redis.call('KEYS', '{grow}*') end return n";
    expect(created).toBeGreaterThan(20);
    expect(
      await Promise.all(deployment.buckets.map((name) => deployment.direct(name, 'EVAL', count, 0))),
    ).toEqual([0, created, 0]);
  });

  test('takes along a key that is written between the scan and the lock', async () => {
    await fill(deployment, 'bucket-1', ['a{late}']);
    const afterStep = (step) => step === 'held' && deployment.direct('bucket-1', 'SET', 'b{late}', 'v');
    expect((await move('late', 'bucket-3', { afterStep })).keys).toBe(2);
    expect(await holders(deployment, 'b{late}')).toEqual(['bucket-3']);
  });

  test('keeps transactions and scripts on it atomic', async () => {
    const { proxies, client } = deployment;
    await fill(deployment, 'bucket-1', ['a{bank}', 'b{bank}']);
    const transfer = [['MULTI'], ['DECR', 'a{bank}'], ['INCR', 'b{bank}'], ['EXEC']];
    const script = "return {redis.call('DECR', KEYS[1]), redis.call('INCR', KEYS[2])}";
    const ways = [
      async (it) => (await it.pipeline(transfer)).at(-1),
      async (it) => {
        for (const command of transfer.slice(0, -1)) await it.call(...command);
        return it.call('EXEC');
      },
      (it) => it.call('EVAL', script, 2, 'a{bank}', 'b{bank}'),
    ];
    let running = true;
    const totals = [];
    const workers = ways.map(async (way, i) => {
      const own = await proxies[i].connect();
      while (running) {
        const [a, b] = await way(own);
        expect(a + b).toBe(0);
        totals.push(b);
      }
    });
    for (let i = 1; i <= 9; i++) await move('bank', `bucket-${(i % 3) + 1}`);
    running = false;
    await Promise.all(workers);
    expect(totals.sort((a, b) => a - b)).toEqual(totals.map((_, i) => i + 1));
    expect(await client.call('GET', 'b{bank}')).toBe(String(totals.length));
  });

  test('makes commands on it wait, and no others', async () => {
    const { proxies } = deployment;
    await fill(deployment, 'bucket-1', ['waits', 'free']);
    const [waiting, other] = await Promise.all([proxies[1].connect(), proxies[1].connect()]);
    await waiting.call('GET', 'waits');
    const afterStep = async (step) => {
      if (step !== 'copied') return;
      waiting.send(['INCR', 'waits'], ['DBSIZE']);
      expect(await other.pipeline(commands('INCR free; INCR brand-new'))).toEqual([1, 1]);
      expect(waiting.unread).toBe(0);
    };
    await move('waits', 'bucket-2', { afterStep });
    expect(await waiting.read()).toBe(1);
    expect(await waiting.read()).toBe(await other.call('DBSIZE'));
  });

  test('does not come back after a FLUSHDB that was sent while it was being copied', async () => {
    const client = await deployment.proxies[2].connect();
    await deployment.place('flushed', 'bucket-1');
    await client.pipeline(commands('SELECT 9; SET flushed v'));
    await move('flushed', 'bucket-2', { afterStep: (step) => step === 'held' && client.send(['FLUSHDB']) });
    expect(await client.read()).toBe('OK');
    expect(await client.call('GET', 'flushed')).toBe(null);
  });

  test('stays where it is when the target has a key of the same name', async () => {
    await fill(deployment, 'bucket-1', ['clash'], 'real');
    await deployment.direct('bucket-2', 'SET', 'clash', 'stray');
    await expect(move('clash', 'bucket-2')).rejects.toThrow(/'clash' is in 'bucket-2' too; "keyferry adopt"/);
    expect(await deployment.client.call('GET', 'clash')).toBe('real');
    expect(await deployment.direct('bucket-2', 'GET', 'clash')).toBe('stray');
  });

  test('stays whole when the target is out of memory', async () => {
    await fill(deployment, 'bucket-1', ['no-room'], 'v');
    await deployment.direct('bucket-3', 'CONFIG', 'SET', 'maxmemory', 1);
    try {
      await expect(move('no-room', 'bucket-3')).rejects.toThrow(/not enough room/);
    } finally {
      await deployment.direct('bucket-3', 'CONFIG', 'SET', 'maxmemory', 0);
    }
    expect(await deployment.client.call('GET', 'no-room')).toBe('v');
    expect(await holders(deployment, 'no-room')).toEqual(['bucket-1']);
  });
});

describe('clients with state on a key that moves', () => {
  test('go on waiting in its new bucket', async () => {
    const { proxies, client } = deployment;
    await deployment.place('queue', 'bucket-1');
    await client.call('XADD', 's{queue}', '1-1', 'f', 'old');
    const [popper, reader] = await Promise.all([proxies[1].connect(), proxies[2].connect()]);
    popper.send(['BRPOP', 'queue', 0]);
    reader.send(['XREAD', 'BLOCK', 0, 'STREAMS', 's{queue}', '$']);
    await blockedOn('bucket-1', 2);

    // These are written before the blocked commands can have reached the new bucket.
    const afterStep = (step) =>
      step === 'copied' && deployment.direct('bucket-2', 'XADD', 's{queue}', '2-2', 'f', 'new');
    await move('queue', 'bucket-2', { afterStep });
    expect(await reader.read()).toEqual([['s{queue}', [['2-2', ['f', 'new']]]]]);
    await blockedOn('bucket-2');
    await blockedOn('bucket-1', 0);
    await client.call('LPUSH', 'queue', 'job');
    expect(await popper.read()).toEqual(['queue', 'job']);
  });

  test('still time out', async () => {
    await deployment.place('idle', 'bucket-3');
    const popper = await deployment.proxies[1].connect();
    popper.send(['BLPOP', 'idle', 3]);
    await blockedOn('bucket-3');
    await move('idle', 'bucket-1');
    expect(await popper.read()).toBe(null);
  });

  test('get each element of a queue once', async () => {
    const { proxies, client } = deployment;
    await deployment.place('work', 'bucket-1');
    const taken = [];
    const workers = proxies.map(async (proxy) => {
      const worker = await proxy.connect();
      for (
        let job = await worker.call('BRPOP', 'work', 0);
        job[1] !== 'stop';
        job = await worker.call('BRPOP', 'work', 0)
      ) {
        taken.push(Number(job[1]));
      }
    });
    let pushed = 0;
    let running = true;
    const producer = (async () => {
      while (running) await client.call('LPUSH', 'work', pushed++);
      await client.call('LPUSH', 'work', 'stop', 'stop', 'stop');
    })();
    for (let i = 1; i <= 9; i++) await move('work', `bucket-${(i % 3) + 1}`);
    running = false;
    await Promise.all([producer, ...workers]);
    expect(taken.sort((a, b) => a - b)).toEqual(Array.from({ length: pushed }, (_, i) => i));
  });

  test('have their WATCH abort, also when the key has come back', async () => {
    await deployment.place('watched', 'bucket-1');
    const watcher = await deployment.proxies[1].connect();
    const transaction = [['MULTI'], ['INCR', 'watched'], ['EXEC']];
    await watcher.call('WATCH', 'watched');
    await move('watched', 'bucket-2');
    await move('watched', 'bucket-1');
    expect((await watcher.pipeline(transaction)).at(-1)).toBe(null);
    expect((await watcher.pipeline([['WATCH', 'watched'], ...transaction])).at(-1)).toEqual([1]);
  });

  test('are told to drop it from their cache, even if it did not exist', async () => {
    await deployment.place('cached', 'bucket-1');
    const tracker = await deployment.proxies[1].connect();
    await tracker.pipeline(commands('HELLO 3; CLIENT TRACKING ON; GET missing{cached}'));
    await move('cached', 'bucket-2');
    expect(await tracker.read()).toEqual(new Push(['invalidate', ['missing{cached}']]));
  });

  test('miss no key in a SCAN', async () => {
    const { client } = deployment;
    const keys = names('{scanned}', 5);
    await fill(deployment, 'bucket-1', names('early', 5));
    await fill(deployment, 'bucket-3', keys);
    const seen = new Set();
    let cursor = '0';
    for (let step = 0; step === 0 || cursor !== '0'; step++) {
      if (step === 1) await move('scanned', 'bucket-1');
      const [next, page] = await client.call('SCAN', cursor, 'MATCH', '{scanned}*', 'COUNT', 100_000);
      for (const key of page) seen.add(key);
      cursor = next;
    }
    expect([...seen].sort()).toEqual(keys);
  });
});

describe('gc', () => {
  test('never separates a key from its location, while keys are deleted and written again', async () => {
    const { proxies } = deployment;
    let running = true;
    const workers = proxies.map(async (_, p) => {
      const clients = await Promise.all(proxies.map((proxy) => proxy.connect()));
      const keys = names(`phoenix${p}-`, 20);
      for (let turn = 0; running; turn++) {
        const written = await clients[turn % 3].pipeline(keys.map((key) => ['SET', key, turn]));
        expect(written.filter((reply) => reply instanceof RespError)).toEqual([]);
        expect(await clients[(turn + 1) % 3].call('MGET', ...keys)).toEqual(keys.map(() => String(turn)));
        expect(await clients[(turn + 2) % 3].call('DEL', ...keys)).toBe(keys.length);
      }
    });
    let removed = 0;
    await until(
      async () => {
        removed += (await operate(deployment, (connected) => collectGarbage(connected, {}))).removed;
        return removed > 40;
      },
      { what: 'gc to find keys that are deleted and not yet written again', timeout: 40_000 },
    );
    running = false;
    await Promise.all(workers);
    expect(await deployment.client.call('KEYS', 'phoenix*')).toEqual([]);
  });
});
