import { setImmediate as nextTurn } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { commands, failure, framesAfter, MODES, PROTOCOLS, range } from '../../support/commands.js';
import { compareWithRedis } from '../../support/compare.js';
import { sharedDeployment } from '../../support/fixtures.js';
import { spreadKeys } from '../../support/locator.js';
import { until } from '../../support/poll.js';
import { encode } from '../../support/resp.js';
import { backendClients } from '../../support/server-state.js';

describe.each(MODES)('in %s mode', (mode) => {
  const deployment = sharedDeployment(mode, { proxyPerTest: true });
  const { connectPlain, expectAsRedis } = compareWithRedis(deployment);

  describe.each(PROTOCOLS)('with RESP%i', (protocol) => {
    test.each([
      [
        'unknown commands and wrong arities',
        'FOO; FOO a b; MGET; MSET a 1 b; PING; PING a b; CLIENT; OBJECT NO k; GET a b',
      ],
      ['an unknown subcommand, twice', 'CLIENT MAINT_NOTIFICATIONS ON; CLIENT MAINT_NOTIFICATIONS ON; PING'],
      [
        'empty and binary keys',
        [
          ['SET', '', ''],
          ['GET', ''],
          ['SET', '\xff\0\r\n', '\xfe'],
          ['MGET', '\xff\0\r\n', '\xfd\0\r\n', ''],
        ],
      ],
      [
        'SELECT',
        'SET k 0; SELECT 1; GET k; SET k 1; SELECT 99; SELECT -1; SELECT x; GET k; SWAPDB 0 1; GET k; DBSIZE',
      ],
      [
        'a wrong HELLO',
        'HELLO 4; HELLO x; HELLO 3 NO; HELLO 3 AUTH a; HELLO 3 AUTH a b; HSET h a 1; HGETALL h',
      ],
      [
        'RESET',
        'SELECT 1; SET k v; CLIENT SETNAME a; WATCH k; MULTI; RESET; GET k; CLIENT GETNAME; EXEC; HGETALL h',
      ],
      [
        'names',
        [
          ...commands('CLIENT GETNAME; CLIENT SETNAME a'),
          ['CLIENT', 'SETNAME', 'a b'],
          ['CLIENT', 'GETNAME'],
        ],
      ],
      [
        'wrong CLIENT commands',
        `CLIENT KILL ID 0; CLIENT KILL 1.1.1.1:1; CLIENT KILL TYPE x; CLIENT KILL USER x; CLIENT KILL A B
        CLIENT LIST TYPE x; CLIENT LIST ID x; CLIENT LIST x; CLIENT UNBLOCK x; CLIENT UNBLOCK 99999 x; CLIENT UNBLOCK 99999
        CLIENT REPLY x; CLIENT NO-EVICT x; CLIENT NO-EVICT on; CLIENT HELP`,
      ],
      [
        'COMMAND',
        'COMMAND COUNT; COMMAND INFO get nosuch; COMMAND DOCS get; COMMAND GETKEYS MSET a 1 b 2; COMMAND NO',
      ],
    ])('answers %s as Redis does', (_what, script) => expectAsRedis(protocol, script));

    test('CLIENT REPLY silences what Redis would', async () => {
      const script =
        commands(`CLIENT REPLY OFF; INCR n; FOO; MGET a b; CLIENT REPLY SKIP; MULTI; INCR n; EXEC; CLIENT REPLY ON
        CLIENT REPLY SKIP; INCR n; INCR n; CLIENT REPLY SKIP; FOO; GET n`);
      expect(await framesAfter(await deployment.newClient(protocol), script)).toEqual(
        await framesAfter(await connectPlain(protocol), script),
      );
    });
  });

  test("one client's protocol, database and name do not reach another", async () => {
    const [a, b] = [await deployment.newClient(), await deployment.newClient()];
    await b.call('HSET', 'h', 'f', '0');
    const hello = await a.call('HELLO', 3, 'SETNAME', 'a');
    expect(Object.fromEntries(hello)).toMatchObject({
      proto: 3,
      mode: 'standalone',
      role: 'master',
      id: await a.call('CLIENT', 'ID'),
    });
    await a.pipeline(commands('SELECT 1; HSET h f 1; CLIENT SETINFO LIB-NAME x'));

    const reads = range(50).map(() => ['HGETALL', 'h']);
    const [ofA, ofB] = await Promise.all([a.pipeline(reads), b.pipeline(reads)]);
    expect(ofA).toEqual(reads.map(() => new Map([['f', '1']])));
    expect(ofB).toEqual(reads.map(() => ['f', '0']));
    expect(await a.call('CLIENT', 'INFO')).toMatch(/ name=a .* db=1 .* resp=3 lib-name=x /);
    expect(await b.call('CLIENT', 'INFO')).toMatch(/ name= .* db=0 .* resp=2 lib-name= /);
  });

  test("CLIENT LIST and KILL speak of the proxy's clients", async () => {
    const clients = [deployment.client, await deployment.newClient(), await deployment.newClient()];
    const ids = await Promise.all(clients.map((client) => client.call('CLIENT', 'ID')));
    const [admin, plain, subscriber] = clients;
    const listed = async (...filter) =>
      [...(await admin.call('CLIENT', 'LIST', ...filter)).matchAll(/^id=(\d+)/gm)].map(([, id]) =>
        Number(id),
      );
    await subscriber.call('SUBSCRIBE', 'c');
    expect(await listed()).toEqual(ids);
    expect(await listed('TYPE', 'pubsub')).toEqual([ids[2]]);

    expect(await admin.call('CLIENT', 'KILL', `127.0.0.1:${plain.socket.localPort}`)).toBe('OK');
    expect(await admin.call('CLIENT', 'KILL', 'ID', ids[2])).toBe(1);
    await Promise.all([plain.closed, subscriber.closed]);
    expect(await admin.call('CLIENT', 'KILL', 'TYPE', 'normal')).toBe(0);
    expect(await listed()).toEqual([ids[0]]);
  });

  test('INFO has what clients look for when they connect', async () => {
    const info = await deployment.client.call('INFO');
    for (const field of [
      'redis_version:',
      'loading:0',
      'role:master',
      'maxmemory_policy:',
      'connected_clients:1\r',
    ]) {
      expect(info).toContain(`\n${field}`);
    }
  });

  test('commands that would break the topology are refused with the reason', async () => {
    const refused = commands('REPLICAOF NO ONE; SLAVEOF NO ONE; FAILOVER; SHUTDOWN NOSAVE; SYNC; PSYNC ? -1');
    expect(await (await deployment.newClient()).pipeline([...refused, ['PING']])).toEqual([
      ...refused.map(([name]) => failure(new RegExp(`^ERR keyferry does not pass on '${name}': \\w+`, 'i'))),
      'PONG',
    ]);
  });

  test('SENTINEL goes to a Sentinel', async () => {
    const { host, port } = deployment.node('bucket-1').address;
    const client = await deployment.newClient();
    expect(await client.call('SENTINEL', 'get-master-addr-by-name', 'bucket-1')).toEqual([host, `${port}`]);
  });

  test.each(['QUIT', 'a half-close'])(
    'a pipeline followed by %s gets every reply, and then the close',
    async (end) => {
      const client = await deployment.newClient();
      client.send(...range(1000).map((i) => ['INCRBY', `k${i}`, i]));
      if (end === 'QUIT') client.send(['QUIT'], ['SET', 'late', 1]);
      else client.socket.end();
      await client.closed;
      const replies = await Promise.all(range(client.unread).map(() => client.read()));
      expect(replies).toEqual(end === 'QUIT' ? [...range(1000), 'OK'] : range(1000));
      expect(await (await deployment.newClient()).call('EXISTS', 'late')).toBe(0);
    },
  );

  test('commands that come a byte at a time, inline or not, give the same result', async () => {
    const client = await deployment.newClient();
    const input = Buffer.concat([
      Buffer.from('\r\nSET k "a b"\r\n\n'),
      ...commands('MULTI; GET k; EXEC; MGET k no').map(encode),
    ]);
    for (const byte of input) {
      client.socket.write(Buffer.of(byte));
      await nextTurn();
    }
    expect(await Promise.all(range(5).map(() => client.read()))).toEqual([
      'OK',
      'OK',
      'QUEUED',
      ['a b'],
      ['a b', null],
    ]);
  });

  test('a large value comes back intact, in its place among small replies', async () => {
    const value = range(400_000).join('\xff');
    const replies = await (await deployment.newClient()).pipeline([
      ['SET', 'big', value],
      ['PING'],
      ['MGET', 'no', 'big'],
      ['STRLEN', 'big'],
    ]);
    expect(JSON.stringify(replies) === JSON.stringify(['OK', 'PONG', [null, value], value.length])).toBe(
      true,
    );
  });

  test('MONITOR shows the commands of every bucket', async () => {
    await spreadKeys(deployment, 'a', 'b', 'c');
    const monitor = await deployment.newClient();
    expect(await monitor.call('MONITOR')).toBe('OK');
    await (await deployment.newClient()).pipeline(commands('SET a 1; SET b 1; SET c 1'));
    const seen = [];
    while (seen.length < 3) seen.push(...(/"SET" "(.)"/.exec(await monitor.read())?.slice(1) ?? []));
    expect(seen.sort()).toEqual(['a', 'b', 'c']);
    monitor.close();
    await until(async () => !(await backendClients(deployment)).some((line) => / flags=O/.test(line)));
  });
});
