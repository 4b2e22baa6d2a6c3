import { beforeAll, describe, expect, test } from 'vitest';
import { commands } from '../../support/commands.js';
import type { Deployment } from '../../support/deployment.js';
import { sharedDeployment } from '../../support/fixtures.js';
import { until } from '../../support/poll.js';
import { RespError } from '../../support/resp.js';

const REDIS_PASSWORD = 'redis-s3cret';
const SENTINEL_PASSWORD = 'sentinel-s3cret';
const NOAUTH = 'NOAUTH Authentication required.';
const WRONGPASS = /^WRONGPASS invalid username-password pair/;

const deployment = sharedDeployment('multi', {
  redisPassword: REDIS_PASSWORD,
  sentinelPassword: SENTINEL_PASSWORD,
});
let proxy: Awaited<ReturnType<Deployment['proxy']>>;

beforeAll(async () => {
  proxy = await deployment.proxy([
    '--redis-password',
    REDIS_PASSWORD,
    '--sentinel-password',
    SENTINEL_PASSWORD,
  ]);
});

const onBuckets = (...command) =>
  Promise.all(deployment.buckets.map((bucket) => deployment.direct(bucket, ...command)));
const addUser = (name, ...rules) => onBuckets('ACL', 'SETUSER', name, 'on', `>${name}-s3cret`, ...rules);

async function loggedIn(name) {
  const client = await proxy.connect();
  await client.call('AUTH', name, name === 'default' ? REDIS_PASSWORD : `${name}-s3cret`);
  return client;
}

describe('a client that has not logged in', () => {
  test.each([
    ['SET', 'guest', '1'],
    ['MSET', 'guest', '1', 'guest', '2'],
    ['BLPOP', 'guest', '0'],
    ['EVAL', 'return 1', '1', 'guest'],
    ['WATCH', 'guest'],
    ['MULTI'],
    ['PING'],
    ['INFO'],
    ['SELECT', '1'],
    ['SUBSCRIBE', 'c'],
    ['CLIENT', 'LIST'],
    ['SENTINEL', 'MASTERS'],
  ])('is refused %s, and causes no location', async (...command) => {
    await loggedIn('default');
    await expect((await proxy.connect()).call(...command)).rejects.toThrow(NOAUTH);
    expect(await deployment.direct('locator', 'EXISTS', 'loc:guest')).toBe(0);
  });

  test.each([
    ['*11\r\n', 'unauthenticated multibulk length'],
    ['*2\r\n$4\r\nAUTH\r\n$16385\r\n', 'unauthenticated bulk length'],
  ])("has Redis's small limits: %j", async (input, problem) => {
    const client = await proxy.connect();
    client.socket.write(input);
    expect(await client.read()).toEqual(new RespError(`ERR Protocol error: ${problem}`));
    await client.closed;
  });

  test('loses those limits in the pipeline that logs it in', async () => {
    const replies = (await proxy.connect()).pipeline([
      ['AUTH', REDIS_PASSWORD],
      ['APPEND', 'large', 'x'.repeat(3e6)],
    ]);
    expect(await replies).toEqual(['OK', 3e6]);
  });

  test('gets the same bytes as from Redis for each way of failing to log in', async () => {
    const attempts = [
      ['AUTH', 'wrong-s3cret'],
      ['AUTH', 'nobody', 'wrong-s3cret'],
      ['AUTH'],
      ['AUTH', 'a', 'b', 'c'],
      ['HELLO', '3'],
      ['HELLO', '4', 'AUTH', 'default', REDIS_PASSWORD],
      ['HELLO', '3', 'AUTH', 'default', 'wrong-s3cret'],
      ['HELLO', '3', 'AUTH', 'default'],
      ['GET', 'k'],
    ];
    const direct = await deployment.connect((await deployment.master('bucket-1')).address);
    expect(await (await proxy.connect()).pipeline(attempts)).toEqual(await direct.pipeline(attempts));
  });
});

describe('logging in', () => {
  test('HELLO 3 AUTH works as the first command, and RESET logs out', async () => {
    await addUser('hello', '+@all', '~*');
    const client = await proxy.connect();
    expect((await client.call('HELLO', 3, 'AUTH', 'hello', 'hello-s3cret')).get('proto')).toBe(3);
    expect(await client.pipeline([['ACL', 'WHOAMI'], ['RESET'], ['GET', 'k']])).toEqual([
      'hello',
      'RESET',
      new RespError(NOAUTH),
    ]);
  });

  test('a wrong password leaves the client as it was', async () => {
    await addUser('steady', '+@all');
    const client = await loggedIn('steady');
    await expect(client.call('AUTH', 'wrong-s3cret')).rejects.toThrow(WRONGPASS);
    expect(await client.call('ACL', 'WHOAMI')).toBe('steady');
  });

  test('a password is bytes', async () => {
    const password = Buffer.from([0xff, 0xfe, 13, 10, 32, 1]);
    await onBuckets('ACL', 'SETUSER', 'bytes', 'on', '+@all', Buffer.concat([Buffer.from('>'), password]));
    const client = await proxy.connect();
    await expect(
      client.call(
        'AUTH',
        'bytes',
        password.with(0, 0xfd).reduce((text, byte) => text + String.fromCharCode(byte), ''),
      ),
    ).rejects.toThrow(WRONGPASS);
    expect(await client.call('AUTH', 'bytes', password)).toBe('OK');
  });

  test("Redis's ACL applies on every path, whoever else is connected", async () => {
    await addUser('limited', '+@all', '-@dangerous', '~mine:*', 'resetchannels', '&mine');
    const [admin, client] = [await loggedIn('default'), await loggedIn('limited')];
    await admin.call('SET', 'theirs', '1');

    expect(await client.call('SET', 'mine:1', '1')).toBe('OK');
    for (const command of [
      ['GET', 'theirs'],
      ['MGET', 'mine:1', 'theirs'],
      ['BLPOP', 'theirs', '0'],
      ['WATCH', 'theirs'],
      ['EVAL', 'return 1', '1', 'theirs'],
      ['SUBSCRIBE', 'theirs'],
      ['PUBLISH', 'theirs', 'x'],
      ['FLUSHALL'],
      ['KEYS', '*'],
      ['INFO'],
    ]) {
      await expect(client.call(...command), command[0]).rejects.toThrow(/^NOPERM/);
    }
    const [, queued, exec] = await client.pipeline([['MULTI'], ['DEL', 'theirs'], ['EXEC']]);
    expect([queued.message, exec.message]).toEqual([
      expect.stringMatching(/^NOPERM/),
      expect.stringMatching(/^EXECABORT/),
    ]);
    expect(await admin.call('GET', 'theirs')).toBe('1');
  });

  test('a changed password no longer logs in, although a connection with it is open', async () => {
    await addUser('rotated', '+@all', '~*');
    const earlier = await loggedIn('rotated');
    await onBuckets('ACL', 'SETUSER', 'rotated', 'resetpass', '>new-s3cret');

    const client = await proxy.connect();
    await expect(client.call('AUTH', 'rotated', 'rotated-s3cret')).rejects.toThrow(WRONGPASS);
    await expect(client.call('HELLO', 2, 'AUTH', 'rotated', 'rotated-s3cret')).rejects.toThrow(WRONGPASS);
    await expect(client.call('PING')).rejects.toThrow(NOAUTH);
    expect(await client.call('AUTH', 'rotated', 'new-s3cret')).toBe('OK');
    expect(await earlier.call('PING')).toBe('PONG');
  });

  test("a deleted user's clients are closed", async () => {
    await addUser('leaver', '+@all', '~*', '&*');
    const [client, subscriber] = [await loggedIn('leaver'), await loggedIn('leaver')];
    await subscriber.call('SUBSCRIBE', 'c');
    expect(await (await loggedIn('default')).call('ACL', 'DELUSER', 'leaver')).toBe(1);

    await subscriber.closed;
    await expect(client.call('GET', 'k')).rejects.toThrow(WRONGPASS);
    await client.closed;
    await expect(loggedIn('leaver')).rejects.toThrow(WRONGPASS);
  });
});

describe('commands that reach beyond one client', () => {
  test.each([
    'SENTINEL FAILOVER bucket-1',
    'SENTINEL REMOVE bucket-1',
    'SENTINEL SET bucket-1 quorum 9',
    'SENTINEL CONFIG GET *',
    'SENTINEL INFO-CACHE',
    'CLIENT KILL TYPE normal',
    'CLIENT LIST',
    'CLIENT UNBLOCK 1',
    'CLIENT PAUSE 1',
    'MONITOR',
  ])('%s needs a user with admin rights', async (command) => {
    await addUser('app', '+@all', '-@admin', '~*');
    await expect((await loggedIn('app')).call(...command.split(' '))).rejects.toThrow(/^NOPERM/);
  });

  test('anyone may ask Sentinel where a master is, and an admin may change its settings', async () => {
    await addUser('reader', '+get');
    const { port } = (await deployment.master('bucket-1')).address;
    const where = await (await loggedIn('reader')).call('SENTINEL', 'GET-MASTER-ADDR-BY-NAME', 'bucket-1');
    expect(where).toEqual(['127.0.0.1', String(port)]);

    await (await loggedIn('default')).call('SENTINEL', 'SET', 'bucket-1', 'parallel-syncs', 7);
    const fields = await deployment.sentinels[0].call('SENTINEL', 'MASTER', 'bucket-1');
    expect(fields[fields.indexOf('parallel-syncs') + 1]).toBe('7');
  });

  test('an admin may close another client', async () => {
    const victim = await loggedIn('default');
    const id = await victim.call('CLIENT', 'ID');
    expect(await (await loggedIn('default')).call('CLIENT', 'KILL', 'ID', id)).toBe(1);
    await until(() => victim.isClosed);
  });
});

test('no password reaches the log', async () => {
  const client = await loggedIn('default');
  await client.pipeline(commands('AUTH wrong-s3cret; HELLO 3 AUTH who wrong-s3cret'));
  client.socket.write('AUTH "unbalanced-s3cret\r\n');
  await client.closed;

  expect(proxy.logs.some(({ level }) => level === 20)).toBe(true);
  expect(JSON.stringify(proxy.logs)).not.toContain('s3cret');
});
