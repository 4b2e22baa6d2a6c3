import { afterAll, test, vi } from 'vitest';
import { commands } from '../../support/commands.js';
import { sharedDeployment } from '../../support/fixtures.js';
import { until } from '../../support/poll.js';
import { relayMaster } from '../../support/relay.js';
import { Push } from '../../support/resp.js';

// Each test has a server of its own and mostly waits, so the tests all run at once.

const SERVERS =
  'idle shared dedicated one-way vanished sharded limited paused paused-limited slow narrow stalled';
vi.setConfig({ maxConcurrency: 20 });

const SILENT = 'closing a connection that has gone silent';
/** This is longer than a proxy takes to find a connection dead. */
const LONG_MS = 9500;
/** The least rights of a proxy in single mode, which do not include CLIENT LIST. */
const MINIMAL_RIGHTS =
  '+ping +role +info +command +script|load +function|list +function|dump +function|restore';

const deployment = sharedDeployment('multi', {
  buckets: SERVERS.split(' '),
  redisConfig: ['enable-debug-command yes'],
  concurrent: true,
});
const relays = [];

afterAll(async () => {
  for (const relay of relays) await relay.close();
});

async function relayed(name, options = {}) {
  const relay = await relayMaster(deployment.topology, name, options);
  relays.push(relay);
  return relay;
}

const flagsFor = (...flags) => [
  '--listen-addr',
  '127.0.0.1:0',
  '--failover-wait',
  '40s',
  ...deployment.sentinelFlags,
  ...flags,
];

async function proxyBehindRelay(name, { limited = false, ownProcess = false, ...options } = {}) {
  const [redis] = deployment.nodes(name);
  const relay = await relayed(name, options);
  const flags = flagsFor('--single-bucket', name);
  if (limited) {
    await redis.call('ACL', 'SETUSER', 'proxy', 'on', '>secret', ...MINIMAL_RIGHTS.split(' '));
    flags.push('--redis-username', 'proxy', '--redis-password', 'secret');
  }
  const proxy = await (ownProcess
    ? deployment.proxyProcess(flags, { instead: true })
    : deployment.proxy(flags, { instead: true }));
  const client = async (...commands) => {
    const connected = await proxy.connect();
    for (const command of commands) await connected.call(...command);
    return connected;
  };
  const blocked = (count) =>
    until(async () => (await redis.info('clients')).blocked_clients === String(count));
  return {
    redis,
    relay,
    proxy,
    client,
    blocked,
    deadConnectionLogs: () => proxy.logs.filter(({ msg }) => msg === SILENT),
  };
}

/** Whether a flow carries clients' commands. The probe's flow is kept, and goes on reporting a healthy master. */
const isData = ({ firstBytes }) =>
  /^\*\d\r\n\$5\r\nHELLO\r\n.*?SETNAME\r\n\$\d+\r\nkeyferry:/s.test(firstBytes);

test.concurrent('idle connections of every kind outlive a firewall that forgets them after 3 s', async ({
  expect,
}) => {
  const { redis, relay, client, blocked } = await proxyBehindRelay('idle', { idleMs: 3000 });
  await redis.call('ACL', 'SETUSER', 'no-ping', 'on', '>secret', '~*', '+@read', '+@write');
  const plain = await client(['SET', 'k', 'v']);
  const noPing = await client(['AUTH', 'no-ping', 'secret'], ['GET', 'k']);
  const subscriber = await client(['SUBSCRIBE', 'news']);
  const watcher = await client(['WATCH', 'w']);
  const inMulti = await client(['WATCH', 'w'], ['MULTI'], ['INCR', 'a']);
  const tracker = await client(['HELLO', '3'], ['CLIENT', 'TRACKING', 'ON'], ['GET', 'k']);
  const monitor = await client(['MONITOR']);
  const popper = await client();
  popper.send(['BLPOP', 'q', '0']);
  await blocked(1);

  // The BLPOP lasts as long as the proxy would take to find the idle connections dead.
  const clock = await client();
  expect(await clock.call('BLPOP', 'nothing', LONG_MS / 1000)).toBeNull();
  expect(await plain.call('GET', 'k')).toBe('v');
  expect(await noPing.call('SET', 'k', 'w')).toBe('OK');
  expect(await tracker.read()).toEqual(new Push(['invalidate', ['k']]));
  await plain.pipeline(commands('PUBLISH news hello; RPUSH q job'));
  expect(await subscriber.read()).toEqual(['message', 'news', 'hello']);
  expect(await popper.read()).toEqual(['q', 'job']);
  expect(await inMulti.call('EXEC')).toEqual([1]);
  expect(await watcher.pipeline([['MULTI'], ['INCR', 'b'], ['EXEC']])).toEqual(['OK', 'QUEUED', [1]]);
  for (let line = ''; !line.includes('"PUBLISH" "news"'); line = await monitor.read())
    expect(line).not.toMatch(/"HELLO"$/);
  expect([...relay.flows].filter((flow) => isData(flow) && flow.forgotten)).toEqual([]);
  expect(await redis.call('ACL', 'LOG')).toEqual([]);
});

test.concurrent('on a dead shared connection a read is sent again, and a write is not', async ({
  expect,
}) => {
  const { redis, relay, client, deadConnectionLogs } = await proxyBehindRelay('shared');
  const [reader, writer] = [await client(['SET', 'k', 'v']), await client()];
  relay.forget(isData);
  const read = reader.call('GET', 'k');
  await expect(writer.call('INCR', 'n')).rejects.toThrow('the outcome of the command is unknown');
  expect(await read).toBe('v');
  expect(await writer.call('INCR', 'n')).toBe(1);
  expect(await redis.call('GET', 'n')).toBe('1');
  expect(deadConnectionLogs()).not.toEqual([]);
});

test.concurrent('dead dedicated connections are replaced, with their state', async ({ expect }) => {
  const { redis, relay, client, blocked } = await proxyBehindRelay('dedicated');
  const subscriber = await client(['SUBSCRIBE', 'news']);
  const watcher = await client(['WATCH', 'w']);
  const inMulti = await client(['MULTI'], ['INCR', 'a']);
  const tracker = await client(['HELLO', '3'], ['CLIENT', 'TRACKING', 'ON'], ['GET', 'k']);
  const monitor = await client(['MONITOR']);
  const [popper, streamReader] = [await client(), await client()];
  popper.send(['BLPOP', 'q', '0']);
  streamReader.send(['XREAD', 'BLOCK', '0', 'STREAMS', 's', '0']);
  await blocked(2);
  const ports = relay.forget(isData).map(({ serverSidePort }) => `:${serverSidePort} `);

  expect((await popper.read()).message).toContain('the outcome of the command is unknown');
  expect(await tracker.read()).toEqual(new Push(['invalidate', null]));
  await until(async () => {
    const list = await redis.call('CLIENT', 'LIST');
    return !ports.some((port) => list.includes(port)) && /flags=O/.test(list) && / sub=1 .*resp=3/.test(list);
  });
  // If Redis still had the old blocked pop, that pop would take this element.
  await redis.call('RPUSH', 'q', 'job');
  expect(await redis.call('LLEN', 'q')).toBe(1);
  await redis.call('XADD', 's', '1-1', 'f', 'v');
  expect(await streamReader.read()).toEqual([['s', [['1-1', ['f', 'v']]]]]);
  await redis.call('PUBLISH', 'news', 'hello');
  expect(await subscriber.read()).toEqual(['message', 'news', 'hello']);
  await until(async () => (await monitor.read()).includes('"PUBLISH" "news"'));
  expect(await inMulti.call('EXEC')).toEqual([1]);
  expect(await watcher.pipeline([['MULTI'], ['INCR', 'b'], ['EXEC']])).toEqual(['OK', 'QUEUED', null]);
});

test.concurrent('a connection that loses only the replies is dead too', async ({ expect }) => {
  const { redis, relay, client, blocked } = await proxyBehindRelay('one-way');
  const [reader, streamReader] = [await client(['SET', 'k', 'v']), await client()];
  streamReader.send(['XREAD', 'BLOCK', '0', 'STREAMS', 's', '0']);
  await blocked(1);
  for (const flow of relay.flows) flow.repliesLost = isData(flow);
  await redis.call('XADD', 's', '1-1', 'f', 'v');
  expect(await reader.call('GET', 'k')).toBe('v');
  expect(await streamReader.read()).toEqual([['s', [['1-1', ['f', 'v']]]]]);
});

test.concurrent('a subscriber hears again when its host has vanished and come back', async ({ expect }) => {
  const { redis, relay, proxy, client } = await proxyBehindRelay('vanished');
  const subscriber = await client(['SUBSCRIBE', 'news']);
  relay.vanish();
  await until(() => [...relay.flows].some(({ firstBytes }) => firstBytes.includes('keyferry-inspector')));
  relay.reappear();
  await until(async () => (await redis.call('PUBLISH', 'news', 'hello')) && subscriber.unread > 0, {
    timeout: 30_000,
  });
  expect(await subscriber.read()).toEqual(['message', 'news', 'hello']);
  expect(await (await proxy.connect()).call('SET', 'k', 'v')).toBe('OK');
});

test.concurrent('multi mode recovers when every flow to the locator and a bucket is lost', async ({
  expect,
}) => {
  const both = [await relayed('locator'), await relayed('sharded')];
  const proxy = await deployment.proxy(flagsFor('--mode', 'multi', '--bucket-name', 'sharded'), {
    instead: true,
  });
  const [reader, writer] = [await proxy.connect(), await proxy.connect()];
  await reader.call('SET', 'old', 'v');
  for (const relay of both) relay.forget();
  // The writer needs a new connection. A write that met the lost one would rightly end with an unknown outcome.
  const replies = await Promise.all([
    reader.pipeline(commands('GET old; GET uncached')),
    writer.pipeline(commands('SELECT 1; SET new v')),
  ]);
  expect(replies.flat()).toEqual(['v', null, 'OK', 'OK']);
});

test.concurrent('a proxy without the right to CLIENT LIST finds dead connections too', async ({ expect }) => {
  const { relay, client } = await proxyBehindRelay('limited', { limited: true });
  const [reader, streamReader] = [
    await client(['SET', 'k', 'v']),
    await client(['XADD', 's', '1-1', 'f', 'v']),
  ];
  // This leaves a connection in the pool.
  await streamReader.call('XREAD', 'BLOCK', '1', 'STREAMS', 's', '1-1');
  relay.forget(isData);
  streamReader.send(['XREAD', 'BLOCK', '0', 'STREAMS', 's', '0']);
  expect(await reader.call('GET', 'k')).toBe('v');
  expect(await streamReader.read()).toEqual([['s', [['1-1', ['f', 'v']]]]]);
});

test.concurrent.for([
  ['paused', false],
  ['paused-limited', true],
])('a write that CLIENT PAUSE holds is not taken for dead: %s', async ([name, limited], { expect }) => {
  const { redis, client, deadConnectionLogs } = await proxyBehindRelay(name, { limited });
  const [writer, popper] = [await client(['PING']), await client()];
  popper.send(['BLPOP', 'q', '0']);
  await redis.call('CLIENT', 'PAUSE', LONG_MS, 'WRITE');
  expect(await writer.call('RPUSH', 'q', 'job')).toBe(1);
  expect(await popper.read()).toEqual(['q', 'job']);
  expect(deadConnectionLogs()).toEqual([]);
});

test.concurrent('a slow command is not taken for dead, nor are the connections that it holds up', async ({
  expect,
}) => {
  const { client, deadConnectionLogs } = await proxyBehindRelay('slow');
  const watcher = await client(['WATCH', 'w']);
  expect(await (await client()).call('DEBUG', 'SLEEP', LONG_MS / 1000)).toBe('OK');
  expect(await watcher.pipeline([['MULTI'], ['INCR', 'b'], ['EXEC']])).toEqual(['OK', 'QUEUED', [1]]);
  expect(deadConnectionLogs()).toEqual([]);
});

test.concurrent('a large command or reply on a narrow link is not taken for dead', async ({ expect }) => {
  const { redis, relay, client, deadConnectionLogs } = await proxyBehindRelay('narrow');
  const value = 'v'.repeat(900_000);
  await redis.call('SET', 'down', value);
  const [reader, writer] = [await client(['PING']), await client(['SELECT', '1'])];
  relay.bytesPerSecond = value.length / (LONG_MS / 1000);
  const replies = await Promise.all([reader.call('GET', 'down'), writer.call('SET', 'up', value)]);
  expect(replies.map((reply) => reply.length)).toEqual([value.length, 2]);
  expect(deadConnectionLogs()).toEqual([]);
});

test.concurrent('a proxy that was stopped does not take its connections for dead', async ({ expect }) => {
  const { redis, proxy, client, blocked, deadConnectionLogs } = await proxyBehindRelay('stalled', {
    ownProcess: true,
  });
  const [watcher, popper] = [await client(['WATCH', 'w']), await client()];
  popper.send(['BLPOP', 'q', '0']);
  await blocked(1);
  proxy.child.kill('SIGSTOP');
  await until(async () => / idle=[6-9] flags=b/.test(await redis.call('CLIENT', 'LIST')));
  proxy.child.kill('SIGCONT');
  await until(async () => /name=keyferry-inspector .*cmd=client/.test(await redis.call('CLIENT', 'LIST')));
  await redis.call('RPUSH', 'q', 'job');
  expect(await popper.read()).toEqual(['q', 'job']);
  expect(await watcher.pipeline([['MULTI'], ['INCR', 'b'], ['EXEC']])).toEqual(['OK', 'QUEUED', [1]]);
  expect(deadConnectionLogs()).toEqual([]);
});
