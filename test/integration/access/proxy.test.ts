import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { makeTempFolder } from '../../../src/tools/dev/folder.js';
import { plannedFailover } from '../../../src/tools/planned-failover.js';
import { commands } from '../../support/commands.js';
import { logged } from '../../support/failover.js';
import { deploy } from '../../support/fixtures.js';
import { until } from '../../support/poll.js';

const LOCKED = { redisPassword: 'redis-s3cret', sentinelPassword: 'sentinel-s3cret' };
const OWN = ['--redis-password', LOCKED.redisPassword, '--sentinel-password', LOCKED.sentinelPassword];

const listeningOn = (deployment, address, flags = []) =>
  deployment.proxy([...deployment.flags.with(1, address), ...flags], { instead: true });

function tempFile(t, name) {
  const folder = makeTempFolder();
  t.onTestFinished(() => folder.remove());
  return join(folder.path, name);
}

describe("the proxy's own credentials", () => {
  test('they come from the environment or a file, and are not lent to clients', async (t) => {
    const deployment = await deploy('single', LOCKED);
    const file = tempFile(t, 'password');
    writeFileSync(file, `${LOCKED.sentinelPassword}\n`);
    const env = { KEYFERRY_REDIS_PASSWORD: LOCKED.redisPassword };
    const proxy = await deployment.proxyProcess(['--sentinel-password-file', file], { env });

    const client = await proxy.connect();
    await expect(client.call('GET', 'k')).rejects.toThrow(/^NOAUTH/);
    await expect(client.call('AUTH', LOCKED.sentinelPassword)).rejects.toThrow(/^WRONGPASS/);
    expect(
      await client.pipeline([
        ['AUTH', LOCKED.redisPassword],
        ['GET', 'k'],
      ]),
    ).toEqual(['OK', null]);
  });

  test.for([
    ['a wrong Redis password', OWN.with(1, 'wrong-s3cret'), /^Redis refuses the proxy.*--redis-password/],
    ['no Redis password', OWN.slice(2), /^Redis refuses the proxy.*--redis-password/],
    [
      'a wrong Sentinel password',
      OWN.with(3, 'wrong-s3cret'),
      /^Sentinel refuses the proxy.*--sentinel-password/,
    ],
    ['no Sentinel password', OWN.slice(0, 2), /^Sentinel refuses the proxy.*--sentinel-password/],
  ])('%s stops the start, and no password is shown', async ([, flags, message]) => {
    const proxy = await (await deploy('single', LOCKED)).proxy(flags, { ready: false });
    const error = await proxy.ready.catch((problem) => problem);
    expect(error.message).toMatch(message);
    expect(JSON.stringify([error.message, proxy.logs])).not.toContain('s3cret');
  });

  test('the rights in docs/guides/secure.md are enough', async () => {
    const deployment = await deploy('multi', { ...LOCKED, replicas: 1, buckets: ['bucket-1', 'bucket-2'] });
    const page = readFileSync(new URL('../../../docs/guides/secure.md', import.meta.url), 'utf8');
    const [onBucket, onLocator, onSentinel] = page.match(/^ACL SETUSER .*$/gm);
    const [toFailNode, toFailSentinel] = /also needs `(.*?)`.*?`(.*?)`/s.exec(page).slice(1);
    const grants = [
      [deployment.buckets.flatMap((name) => deployment.nodes(name)), `${onBucket} ${toFailNode}`],
      [deployment.nodes('locator'), onLocator],
      [deployment.sentinels, `${onSentinel} ${toFailSentinel}`],
    ];
    for (const [nodes, grant] of grants) for (const node of nodes) await node.call(...grant.split(' '));
    const library = "#!lua name=library\nredis.register_function('one', function() return 1 end)";
    await deployment.direct('bucket-1', 'FUNCTION', 'LOAD', library);

    const own = ['redis', 'sentinel'].flatMap((server) => [
      `--${server}-username`,
      'keyferry',
      `--${server}-password`,
      'password',
    ]);
    const proxy = await deployment.proxy(own);
    const client = await proxy.connect();
    await client.call('AUTH', LOCKED.redisPassword);
    const sha = await client.call('SCRIPT', 'LOAD', 'return 1');
    expect(await client.pipeline([['GET', 'a'], ['MSET', 'a', 1, 'b', 2], ['DBSIZE']])).toEqual([
      null,
      'OK',
      2,
    ]);
    await until(async () => (await deployment.direct('bucket-2', 'FUNCTION', 'LIST')).length === 1);

    await deployment.direct('locator', 'SET', 'loc:tag', 'bucket-1');
    await client.call('SET', 'a{tag}', 1);
    for (const command of [['move', 'tag', 'bucket-2'], ['gc'], ['adopt'], ['status']]) {
      expect(await deployment.cli(...command, ...own)).toMatchObject({
        status: 0,
        stderr: expect.not.stringContaining('NOPERM'),
      });
    }

    const access = { credentials: { username: 'keyferry', password: 'password' } };
    const sentinels = deployment.sentinels.map(({ address }) => address);
    const options = {
      sentinels,
      sentinelAccess: access,
      redisAccess: access,
      timeoutMs: 30_000,
      report() {},
    };
    await plannedFailover({ bucket: 'bucket-1', ...options });
    await until(async () => (await deployment.direct('bucket-1', 'SCRIPT', 'EXISTS', sha))[0]);

    for (const node of grants.flatMap(([nodes]) => nodes)) expect(await node.call('ACL', 'LOG')).toEqual([]);
  });
});

describe('--trust-clients', () => {
  test('on loopback and on a Unix socket it lends the credentials, and a client may still log in', async (t) => {
    const deployment = await deploy('single', LOCKED);
    await deployment.direct('bucket-1', 'ACL', 'SETUSER', 'app', 'on', '>pw', '+acl');
    for (const address of ['127.0.0.1:0', '[::1]:0', 'localhost:0', tempFile(t, 'proxy.sock')]) {
      const client = await (await listeningOn(deployment, address, [...OWN, '--trust-clients'])).connect();
      const whoami = ['ACL', 'WHOAMI'];
      const replies = await client.pipeline([whoami, ['AUTH', 'app', 'pw'], whoami, ['RESET'], whoami]);
      expect(replies, address).toEqual(['default', 'OK', 'app', 'RESET', 'default']);
    }
  });

  test('it is refused on every interface', async () => {
    const deployment = await deploy('single', LOCKED);
    for (const address of [':0', '0.0.0.0:0']) {
      await expect(listeningOn(deployment, address, [...OWN, '--trust-clients'])).rejects.toThrow(
        /needs a loopback address or a Unix socket/,
      );
    }
  });
});

describe('a Redis with no password', () => {
  const warned = ({ logs }) => logs.some(({ msg }) => msg.startsWith('Redis asks for no password'));

  test('the log warns only when other machines can connect and no password is needed', async () => {
    const [open, locked] = await Promise.all([deploy('single'), deploy('single', LOCKED)]);
    const proxies = [await listeningOn(open, ':0'), await open.proxy(), await listeningOn(locked, ':0', OWN)];
    expect(proxies.map(warned)).toEqual([true, false, false]);
  });

  test('setting a password locks new clients out, and removing it lets them in', async () => {
    const deployment = await deploy('single');
    const proxy = await deployment.proxy();
    const earlier = await proxy.connect();
    await earlier.call('CONFIG', 'SET', 'requirepass', 'pw');

    const unauthenticated = await proxy.connect();
    await expect(unauthenticated.call('GET', 'k')).rejects.toThrow(/^NOAUTH/);
    await earlier.call('CONFIG', 'SET', 'requirepass', '');
    await until(async () => (await unauthenticated.call('GET', 'k')) === null);
  });

  test('a client that arrives while the master stalls needs a password that was set earlier', async () => {
    const deployment = await deploy('single');
    const proxy = await deployment.proxy();
    const master = await deployment.master('bucket-1');
    const earlier = await proxy.connect();
    await earlier.pipeline(commands('CONFIG SET requirepass pw; CONFIG RESETSTAT'));
    await until(async () => /cmdstat_reset:/.test(await earlier.call('INFO', 'commandstats')));

    await master.freeze();
    await logged(proxy, 'holding commands');
    const reply = (await proxy.connect()).pipeline([['SET', 'k', 'v']]);
    // A client that was let in would get no reply before the thaw.
    await Promise.race([reply, sleep(5000)]);
    await master.thaw();
    expect((await reply)[0].message).toMatch(/^NOAUTH/);
  });
});

test('the socket file of a killed proxy is replaced, and that of a live one is not', async (t) => {
  const deployment = await deploy('single');
  const path = tempFile(t, 'proxy.sock');
  const first = await deployment.proxyProcess(deployment.flags.with(1, path), { instead: true });
  await expect(listeningOn(deployment, path)).rejects.toThrow(/already in use/);

  first.child.kill('SIGKILL');
  await first.exited;
  expect(await (await (await listeningOn(deployment, path)).connect()).call('PING')).toBe('PONG');
});
