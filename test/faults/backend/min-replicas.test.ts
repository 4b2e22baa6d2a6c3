import { expect, test } from 'vitest';
import { failOverWithoutLag, MANUAL_FAILOVER } from '../../support/failover.js';
import { sharedDeployment } from '../../support/fixtures.js';
import { until } from '../../support/poll.js';
import { RespError } from '../../support/resp.js';

// Each test fails over a master of its own.

const deployment = sharedDeployment('multi', {
  ...MANUAL_FAILOVER,
  buckets: ['single', 'limited', 'sharded'],
  redisConfig: ['min-replicas-to-write 1'],
});

const proxyFor = (...flags) =>
  deployment.proxy(['--listen-addr', '127.0.0.1:0', ...deployment.sentinelFlags, ...flags], {
    instead: true,
  });

/** Sends the commands again and again until the failover is over, and once more. Returns each round's replies. */
async function repeatThrough(failover, client, commandsFor) {
  let over = false;
  const stop = () => (over = true);
  failover.then(stop, stop);
  const rounds = [];
  for (let last = false; !last; ) {
    last = over;
    rounds.push(await client.pipeline(commandsFor(rounds.length + 1)));
  }
  return rounds;
}

test('writes wait until the new master has a replica, and keep their order', async () => {
  const proxy = await proxyFor('--single-bucket', 'single');
  const clients = await Promise.all([proxy.connect(), proxy.connect(), proxy.connect()]);
  const failover = failOverWithoutLag(deployment, 'single', [proxy]);
  const [plain, scripted, watched] = await Promise.all([
    repeatThrough(failover, clients[0], () => [
      ['INCR', 'a'],
      ['GET', 'a'],
    ]),
    repeatThrough(failover, clients[1], () => [['EVAL', "return redis.call('INCR', KEYS[1])", '1', 'b']]),
    repeatThrough(failover, clients[2], () => [['WATCH', 'w'], ['MULTI'], ['INCR', 'c'], ['EXEC']]),
    failover,
  ]);
  expect(plain).toEqual(plain.map((_, i) => [i + 1, String(i + 1)]));
  expect(scripted).toEqual(scripted.map((_, i) => [i + 1]));
  expect(watched.flat().filter((reply) => reply instanceof RespError)).toEqual([]);
});

test('reads go on meanwhile, and the wait ends with failover-wait', async () => {
  // This proxy may not make the old master a replica, and Sentinel takes ten seconds to do so.
  for (const node of deployment.nodes('limited'))
    await node.call('ACL', 'SETUSER', 'proxy', 'on', '>secret', '~*', '+@all', '-replicaof');
  const login = ['--redis-username', 'proxy', '--redis-password', 'secret'];
  const proxy = await proxyFor('--single-bucket', 'limited', '--failover-wait', '6s', ...login);
  const [reader, writer] = [await proxy.connect(), await proxy.connect()];
  await deployment.topology.failover('limited');
  await until(() => proxy.logs.some(({ msg }) => msg === 'the master changed'));
  writer.send(['SET', 'k', 'v']);
  for (let i = 0; i < 10; i++) expect(await reader.call('GET', 'k')).toBeNull();
  expect(writer.unread).toBe(0);
  expect((await writer.read()).message).toMatch(/^NOREPLICAS/);
});

test('new keys wait for the replica of a new locator', async () => {
  const client = await (await proxyFor('--mode', 'multi', '--bucket-name', 'sharded')).connect();
  const failover = deployment.topology.failover('locator');
  const rounds = await repeatThrough(failover, client, (round) => [['SET', `key:${round}`, 'v']]);
  await failover;
  expect(rounds.flat().filter((reply) => reply !== 'OK')).toEqual([]);
});
