import { describe, expect, test } from 'vitest';
import { commands, failure, MODES, PROTOCOLS, range } from '../../support/commands.js';
import { compareWithRedis } from '../../support/compare.js';
import { sharedDeployment } from '../../support/fixtures.js';
import { spreadKeys } from '../../support/locator.js';
import { until } from '../../support/poll.js';
import { backendClients } from '../../support/server-state.js';

const LIBRARY =
  "#!lua name=lib\nredis.register_function('bump', function(keys) return redis.call('INCR', keys[1]) end)";
const BUMP = "return redis.call('INCR', KEYS[1])";

describe.each(MODES)('in %s mode', (mode) => {
  const deployment = sharedDeployment(mode, { proxyPerTest: true });
  const { connectPlain, expectAsRedis } = compareWithRedis(deployment);

  describe.each(PROTOCOLS)('with RESP%i', (protocol) => {
    test.each([
      [
        'misplaced commands',
        'EXEC; DISCARD; MULTI; MULTI; WATCH k; EXEC; MULTI; EXEC x; EXEC; MULTI; SAVE; EXEC',
      ],
      ['errors while queueing', 'MULTI; SET k 1; FOO; EXEC; GET k; MULTI; GET; SET k 1; EXEC; GET k'],
      ['errors while running', 'MULTI; SET k a; INCR k; MSET k 1 j; APPEND k b; EXEC; GET k'],
      [
        'keyless commands anywhere',
        'MULTI; PING; DBSIZE; SET k 1; ECHO a; KEYS *; CLIENT SETNAME n; CLIENT GETNAME; FLUSHDB; GET k; EXEC',
      ],
      [
        'SELECT inside',
        'WATCH k; MULTI; SELECT 1; SET k 1; SELECT 99; DBSIZE; EXEC; GET k; SELECT 0; WATCH k; MULTI; GET k; EXEC',
      ],
      [
        'blocking commands inside',
        'MULTI; BLPOP l 0; RPUSH l a; BRPOP l 0; XREAD BLOCK 0 STREAMS s{l} $; WAIT 0 0; EXEC',
      ],
      [
        "a client's own change to a watched key",
        'WATCH k; SET k 1; MULTI; INCR k; EXEC; WATCH k; SET k 2; UNWATCH; MULTI; INCR k; EXEC',
      ],
      ['a flush of a watched key', 'SET k 1; WATCH k; FLUSHALL; MULTI; PING; EXEC'],
      [
        'WATCH, DISCARD, a change and a new transaction',
        'WATCH k; MULTI; DISCARD; SET k 1; MULTI; INCR k; EXEC',
      ],
      ['WATCH after an abort', 'WATCH k; MULTI; FOO; EXEC; SET k 1; MULTI; INCR k; EXEC'],
    ])('a transaction with %s is answered as by Redis', (_what, script) => expectAsRedis(protocol, script));

    test('scripts run by their SHA on any bucket, in their place in the pipeline', async () => {
      await spreadKeys(deployment, 'a', 'b', 'c');
      const sha = await (await connectPlain()).call('EVAL', 'return redis.sha1hex(ARGV[1])', 0, BUMP);
      const calls = commands(
        `EVALSHA ${sha} 1 a; EVALSHA ${sha} 1 b; MULTI; EVALSHA ${sha} 1 c; EXEC; SCRIPT EXISTS ${sha} 0`,
      );
      for (const loadScript of [
        ['SCRIPT', 'LOAD', BUMP],
        ['EVAL', BUMP, 1, 'a'],
      ]) {
        await expectAsRedis(protocol, [...calls, loadScript, ...calls, ['SCRIPT', 'FLUSH'], ...calls]);
      }
    });

    test('functions run on any bucket', async () => {
      await spreadKeys(deployment, 'a', 'b', 'c');
      const calls = commands(
        'FCALL bump 1 a; FCALL bump 1 b; FCALL bump 1 c; FCALL_RO bump 1 a; FUNCTION LIST',
      );
      const load = ['FUNCTION', 'LOAD', LIBRARY];
      await expectAsRedis(protocol, [load, load, ...calls, ['FUNCTION', 'DELETE', 'lib'], ...calls]);
    });
  });

  test("another client's write to a watched key aborts the transaction, also when it creates the key", async () => {
    const [watcher, writer] = [await deployment.newClient(), await deployment.newClient()];
    for (const key of [...range(8), 0]) {
      await watcher.pipeline(commands(`WATCH ${key}; MULTI; SET ${key} watcher`));
      await writer.call('SET', key, 'writer');
      expect(await watcher.pipeline(commands(`EXEC; GET ${key}`))).toEqual([null, 'writer']);
    }
  });

  test('clients that race with WATCH lose no increment', async () => {
    const increment = async () => {
      const client = await deployment.newClient();
      for (let done = 0; done < 15; ) {
        const [, value] = await client.pipeline(commands('WATCH n; GET n'));
        if ((await client.pipeline(commands(`MULTI; SET n ${Number(value) + 1}; EXEC`)))[2] !== null) done++;
      }
    };
    await Promise.all(range(4).map(increment));
    expect(await (await deployment.newClient()).call('GET', 'n')).toBe('60');
  });

  test('a change to a key that was watched before tracking was switched still aborts', async () => {
    const client = await deployment.newClient(3);
    for (const state of ['on', 'off']) {
      const replies = await client.pipeline(
        commands(`WATCH k; CLIENT TRACKING ${state}; SET k 1; MULTI; SET k 2; EXEC`),
      );
      expect(replies.at(-1)).toBe(null);
    }
  });

  test('a client that leaves in the middle of a transaction leaves nothing for the next', async () => {
    const [leaver, next] = [await deployment.newClient(), await deployment.newClient()];
    await leaver.pipeline(commands('WATCH k; MULTI; SET left{k} 1'));
    leaver.close();
    await until(async () => !(await backendClients(deployment)).some((line) => / flags=x/.test(line)));
    const replies = await next.pipeline(commands('SET k 1; WATCH other{k}; MULTI; EXISTS left{k}; EXEC'));
    expect(replies.at(-1)).toEqual([0]);
  });

  test('dedicated connections are used again, and go back with no state', async () => {
    await spreadKeys(deployment, 'k');
    const round = async () => {
      const client = await deployment.newClient();
      const script =
        'WATCH k; MULTI; GET k; DISCARD; WATCH k; MULTI; RPUSH k a; EXEC; BLPOP k 0; SUBSCRIBE c; UNSUBSCRIBE';
      for (const command of commands(script)) await client.call(...command);
    };
    const opened = async () =>
      (await backendClients(deployment)).filter((line) => / name=keyferry:[\da-f]+ /.test(line));
    const addresses = (lines) => lines.map((line) => / addr=\S+/.exec(line)[0]);
    await round();
    const warm = addresses(await opened());
    for (const _ of range(10)) await round();

    const after = await opened();
    expect(after.length).toBeGreaterThan(1);
    expect(warm).toEqual(expect.arrayContaining(addresses(after)));
    for (const line of after) expect(line).toMatch(/ flags=N .* sub=0 psub=0 ssub=0 multi=-1 /);
  });

  test('SCRIPT KILL ends a busy script, and EXEC names it as its reason meanwhile', async () => {
    const [runner, client, admin] = [
      await deployment.newClient(),
      await deployment.newClient(),
      await deployment.newClient(),
    ];
    await admin.pipeline(commands('CONFIG SET busy-reply-threshold 10; SET k 1'));
    await client.pipeline(commands('MULTI; INCR k'));
    runner.send(['EVAL', 'while true do end', 1, 'k']);
    try {
      await until(async () => (await admin.pipeline([['GET', 'k']]))[0] !== '1');
      expect(await client.pipeline([['INCR', 'k']])).toEqual([failure(/^BUSY/)]);
      expect(await client.pipeline([['EXEC']])).toEqual([failure(/^EXECABORT.*BUSY/)]);
    } finally {
      expect(await admin.call('SCRIPT', 'KILL')).toBe('OK');
    }
    expect(await runner.read()).toEqual(failure(/killed/));
    expect(await admin.pipeline(commands('GET k; CONFIG SET busy-reply-threshold 5000'))).toEqual([
      '1',
      'OK',
    ]);
  });
});
