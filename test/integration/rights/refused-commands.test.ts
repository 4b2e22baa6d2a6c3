import { beforeAll, describe, expect, test } from 'vitest';
import type { Deployment } from '../../support/deployment.js';
import { sharedDeployment } from '../../support/fixtures.js';
import { until } from '../../support/poll.js';
import { clientWith, codes, logIn, OWN_USER, setUser, uniqueName } from '../../support/users.js';

const OWN = 'keyferry:v1:members:';
const ALL_ON_MINE = ['+@all', '~mine:*'];

const deployment = sharedDeployment('multi');
let proxy: Awaited<ReturnType<Deployment['proxy']>>;
let admin: Awaited<ReturnType<Deployment['connect']>>;

beforeAll(async () => {
  await setUser(deployment, 'keyferry', '+@all', '~*', '&*');
  proxy = await deployment.proxy([...OWN_USER, '--http-addr', '127.0.0.1:0']);
  admin = await logIn(deployment, proxy.address, 'keyferry');
});

const locationsOf = (...keys) => deployment.direct('locator', 'MGET', ...keys.map((key) => `loc:${key}`));

/** Two keys with values, in the first two buckets. */
async function apart(first = 'mine', second = 'theirs') {
  const keys = [uniqueName(first), uniqueName(second)];
  for (const [i, key] of keys.entries()) {
    await deployment.place(key, deployment.buckets[i]);
    await admin.call('SADD', key, 'v');
  }
  return keys;
}

/** A and B stand for keys in different buckets, and N for a new key. The user has no right to B or N. */
const REFUSED = [
  'SET N v',
  'MSET A v N v',
  'MSETNX A v N v',
  'DEL A B',
  'UNLINK B A',
  'MGET A B',
  'SUNION A B',
  'SUNIONSTORE N A',
  'RENAME A N',
  'SORT A STORE N',
  'BLPOP N 0',
  'BLMOVE A B LEFT LEFT 0',
  'XREAD BLOCK 0 STREAMS N $',
  'EVAL return 2 A B',
  'EVAL return 1 N',
  'WATCH A B',
  'MULTI, SADD A w, SET N v, EXEC',
  'MULTI, SADD A w, SADD B w, EXEC',
  'MULTI, SELECT 0, SADD A w, SADD B w, SET N v, EXEC',
];

describe.each([
  ['no rights', ['-@all']],
  ['rights to other keys', ALL_ON_MINE],
  ['rights to other keys, and no MULTI', [...ALL_ON_MINE, '-multi']],
])('for a user with %s', (_, rules) => {
  const lines = rules.includes('-multi') ? REFUSED.filter((line) => !line.startsWith('MULTI')) : REFUSED;
  test.each(lines)("%s gets Redis's own answer, and stores, moves and deletes nothing", async (line) => {
    const client = await clientWith(deployment, proxy, ...rules);
    const [A, B] = await apart();
    const N = uniqueName('new');
    const commands = line
      .split(', ')
      .map((text) => text.split(' ').map((word) => ({ A, B, N })[word] ?? word));
    const direct = await logIn(deployment, deployment.node('bucket-3').address, client.user);

    const [got, wanted] = [await client.pipeline(commands), await direct.pipeline(commands)];
    if (rules[0] === '-@all' && commands.length > 1) expect(codes(got)).toEqual(codes(wanted));
    else expect(got).toEqual(wanted);
    expect(await locationsOf(A, B, N)).toEqual(['bucket-1', 'bucket-2', null]);
    expect(
      await admin.pipeline([
        ['SMEMBERS', A],
        ['SMEMBERS', B],
      ]),
    ).toEqual([['v'], ['v']]);
  });
});

test('a transaction moves and places nothing for a user without EXEC', async () => {
  const client = await clientWith(deployment, proxy, '+@all', '~*', '-exec');
  const [[a, b], added] = [await apart(), uniqueName('new')];
  const commands = [['MULTI'], ['DEL', a], ['DEL', b], ['SET', added, 1], ['EXEC']];
  const wanted = ['OK', 'QUEUED', 'QUEUED', 'QUEUED', 'EXECABORT'];
  expect(codes(await client.pipeline(commands))).toEqual(wanted);
  for (const [i, command] of commands.entries())
    expect(codes(await client.pipeline([command]))).toEqual([wanted[i]]);
  expect(await locationsOf(a, b, added)).toEqual(['bucket-1', 'bucket-2', null]);
});

test('a split command is checked as a whole, where selectors would allow each part', async () => {
  const client = await clientWith(deployment, proxy, '(+@all ~mine:*)', '(+@all ~theirs:*)');
  const keys = await apart();
  expect(
    codes(
      await client.pipeline([
        ['EXISTS', ...keys],
        ['DEL', ...keys],
      ]),
    ),
  ).toEqual(['NOPERM', 'NOPERM']);
  expect(await admin.call('EXISTS', ...keys)).toBe(2);
});

test('a very large split command with one forbidden key places and deletes nothing', async () => {
  const client = await clientWith(deployment, proxy, ...ALL_ON_MINE);
  const keys = Array.from({ length: 12_000 }, () => uniqueName('mine'));
  const [a, b] = await apart();
  const replies = await client.pipeline([
    ['MSET', ...keys.flatMap((key) => [key, 'v'.repeat(100)]), b, 'v'],
    ['DEL', a, ...keys, b],
  ]);
  expect(codes(replies)).toEqual(['NOPERM', 'NOPERM']);
  expect(await locationsOf(keys[0], keys.at(-1))).toEqual([null, null]);
  expect(await admin.call('EXISTS', a, b)).toBe(2);
});

test.each([[[]], [['-multi']]])(
  'allowed commands between refused ones run once, in order (%j)',
  async (more) => {
    const client = await clientWith(deployment, proxy, ...ALL_ON_MINE, ...more);
    const rounds = Array.from({ length: 100 }, () => [
      uniqueName('mine'),
      uniqueName('mine'),
      uniqueName('theirs'),
    ]);
    const replies = await client.pipeline(
      rounds.flatMap(([a, b, other]) => [
        ['GET', a],
        ['INCR', a],
        ['INCR', other],
        ['GET', a],
        ['RENAME', a, b],
        ['MGET', a, b],
      ]),
    );
    expect(codes(replies)).toEqual(rounds.flatMap(() => [null, 1, 'NOPERM', '1', 'OK', [null, '1']]));
    expect(new Set(await locationsOf(...rounds.map((keys) => keys[2])))).toEqual(new Set([null]));
    expect(await admin.call('PUBSUB', 'CHANNELS', 'keyferry*')).toEqual([]);
  },
);

test('a large value is checked by its key', async () => {
  const client = await clientWith(deployment, proxy, ...ALL_ON_MINE);
  const [mine, theirs, value] = [uniqueName('mine'), uniqueName('theirs'), 'v'.repeat(3e6)];
  expect(
    codes(
      await client.pipeline([
        ['APPEND', mine, value],
        ['SET', theirs, value, 'EX', 9],
      ]),
    ),
  ).toEqual([3e6, 'NOPERM']);
  expect(await locationsOf(theirs)).toEqual([null]);
});

test('a client that has not logged in, where the default user has no rights, stores no location', async () => {
  const watchers = await Promise.all(
    deployment.buckets.map((name) => logIn(deployment, deployment.node(name).address, 'keyferry')),
  );
  const setDefault = (rule) => Promise.all(watchers.map((it) => it.call('ACL', 'SETUSER', 'default', rule)));
  await setDefault('-@all');
  try {
    const unauthenticated = await proxy.connect();
    const keys = Array.from({ length: 200 }, () => uniqueName('k'.repeat(2000)));
    expect(new Set(codes(await unauthenticated.pipeline(keys.map((key) => ['SET', key, 'v']))))).toEqual(
      new Set(['NOPERM']),
    );
    expect(new Set(await locationsOf(...keys))).toEqual(new Set([null]));
  } finally {
    await setDefault('+@all');
  }
});

test('a refused HTTP request stores no location', async () => {
  const { user } = await clientWith(deployment, proxy, ...ALL_ON_MINE);
  const key = uniqueName('theirs');
  const response = await fetch(`http://127.0.0.1:${proxy.httpAddress.port}/set`, {
    method: 'POST',
    headers: { 'content-type': 'application/json', authorization: `Basic ${btoa(`${user}:own`)}` },
    body: JSON.stringify({ key, value: 'v' }),
  });
  expect(await response.text()).toContain('NOPERM');
  expect(await locationsOf(key)).toEqual([null]);
});

test('a refused SCAN leaves no note in the locator', async () => {
  const client = await clientWith(deployment, proxy, '+@all', '-scan');
  const replies = await client.pipeline([['SCAN', 0], ['MULTI'], ['SCAN', 0], ['EXEC']]);
  expect(codes(replies)).toEqual(['NOPERM', 'OK', 'NOPERM', 'EXECABORT']);
  expect(await deployment.direct('locator', 'EXISTS', `${OWN}scanned`)).toBe(0);
});

describe('scripts', () => {
  const recorded = () =>
    Promise.all([
      deployment.direct('locator', 'HLEN', `${OWN}scripts`),
      deployment.direct('locator', 'GET', `${OWN}state-id`),
    ]);

  test('a refused one is not recorded, and the same one is once it is allowed', async () => {
    const client = await clientWith(deployment, proxy, '+@all', '~*', '-eval');
    const [key] = await apart();
    const command = ['EVAL', "return redis.call('set', 'job:' .. redis.call('scard', KEYS[1]), 1)", 1, key];
    const before = await recorded();
    expect(codes(await client.pipeline([command, ['MULTI'], command, ['EXEC']]))).toEqual([
      'NOPERM',
      'OK',
      'NOPERM',
      'EXECABORT',
    ]);
    expect(await recorded()).toEqual(before);

    await admin.call(...command);
    await until(async () => (await recorded())[0] === before[0] + 1);
  });

  test('an undeclared key is placed and moved only for a user who may use it', async () => {
    const client = await clientWith(deployment, proxy, ...ALL_ON_MINE);
    const script = "return redis.call('scard', ARGV[1])";
    const [[a, b], added] = [await apart(), uniqueName('new')];
    for (const key of [b, added])
      await expect(client.call('EVAL', script, 1, a, key)).rejects.toThrow(/access/);
    expect(await locationsOf(a, b, added)).toEqual(['bucket-1', 'bucket-2', null]);
    expect(await client.call('EVAL', script, 1, ...(await apart('mine', 'mine')))).toBe(1);
  });
});

describe('a command that the proxy answers itself', () => {
  test.each([
    'CLIENT LIST',
    'CLIENT SETNAME a',
    'CLIENT KILL ID 1',
    'UNWATCH',
    'SUBSCRIBE c',
    'CONFIG GET port',
  ])('%s aborts the transaction of a user who may not run it', async (line) => {
    const client = await clientWith(deployment, proxy, '+multi', '+exec', '+set', '~*');
    const key = uniqueName('new');
    const commands = [['MULTI'], ['SET', key, 1], line.split(' '), ['EXEC']];
    const wanted = ['OK', 'QUEUED', 'NOPERM', 'EXECABORT'];
    expect(codes(await client.pipeline(commands))).toEqual(wanted);
    for (const [i, command] of commands.entries())
      expect(codes(await client.pipeline([command]))).toEqual([wanted[i]]);
    expect(await locationsOf(key)).toEqual([null]);
  });

  test.each([
    'UNWATCH',
    'CLIENT TRACKING OFF',
    'CLIENT TRACKING ON REDIRECT 99999',
    'CLIENT CACHING YES',
    'READONLY',
  ])('%s is refused as by Redis', async (line) => {
    const client = await clientWith(deployment, proxy, '-@all', '+readwrite');
    const direct = await logIn(deployment, deployment.node('bucket-3').address, client.user);
    expect(await client.pipeline([line.split(' ')])).toEqual(await direct.pipeline([line.split(' ')]));
  });
});

describe("the proxy's own errors", () => {
  test.each([
    'SUNION A B',
    'BLPOP A B 0',
    'SORT B BY w*',
    'GET L',
    'MGET A L',
    'WATCH L',
    'MULTI, SUNION A B, EXEC',
  ])('do not tell a user where keys are: %s', async (line) => {
    const strict = await deployment.proxy([...OWN_USER, '--cross-bucket', 'error']);
    const [[A, B], L] = [await apart(), uniqueName('lost')];
    await deployment.place(L, 'no-such-bucket');
    const commands = line
      .split(', ')
      .map((text) => text.split(' ').map((word) => ({ A, B, L })[word] ?? word));
    const told = async (client) => JSON.stringify(await client.pipeline(commands));

    expect(await told(await logIn(deployment, strict.address, 'keyferry'))).toContain('bucket');
    expect(await told(await clientWith(deployment, strict, ...ALL_ON_MINE))).toMatch(/^(?!.*bucket).*NOPERM/);
    await strict.close(0);
  });
});

describe('a stream of new keys', () => {
  const stream = (client, count, ...options) =>
    client.pipeline(Array.from({ length: count }, () => ['SET', uniqueName('mine'), 'v', ...options]));

  test('from a user with every right is not checked command by command', async () => {
    const client = await clientWith(deployment, proxy, '+@all', '~*');
    const received = async () => {
      const stats = await Promise.all(
        deployment.buckets.map((bucket) => deployment.direct(bucket, 'INFO', 'stats')),
      );
      return stats.reduce((sum, text) => sum + Number(/total_net_input_bytes:(\d+)/.exec(text)[1]), 0);
    };
    await stream(client, 500);
    const before = await received();
    await client.pipeline(Array.from({ length: 4000 }, () => ['SET', uniqueName('mine'), 'v'.repeat(900)]));
    expect((await received()) - before).toBeLessThan(4000 * 950 * 1.5);
  });

  test.each([
    [ALL_ON_MINE, []],
    [['+@all', '~?*', '-set', '(+set ~[a-m0-9]*)'], []],
    [['+@all', '%W~*'], ['GET']],
  ])('earns a user with %j no right that it lacks', async (rules, options) => {
    const client = await clientWith(deployment, proxy, ...rules);
    await stream(client, 300);
    const key = uniqueName('theirs');
    await expect(client.call('SET', key, 'v', ...options)).rejects.toThrow(/^NOPERM/);
    expect(await locationsOf(key)).toEqual([null]);
  });

  test('earns a user who may run one script no right to another', async () => {
    const sha = await admin.call('SCRIPT', 'LOAD', 'return 1');
    const client = await clientWith(deployment, proxy, '~*', '+multi', `+evalsha|${sha}`);
    await client.pipeline(Array.from({ length: 300 }, () => ['EVALSHA', sha, 1, uniqueName('new')]));
    const key = uniqueName('new');
    await expect(client.call('EVALSHA', '0'.repeat(40), 1, key)).rejects.toThrow(/^NOPERM/);
    expect(await locationsOf(key)).toEqual([null]);
  });

  test('ends with a change of rights through the proxy', async () => {
    const client = await clientWith(deployment, proxy, '+@all', '~*');
    await stream(client, 300);
    await admin.call('ACL', 'SETUSER', client.user, 'resetkeys');
    const key = uniqueName('new');
    await expect(client.call('SET', key, 'v')).rejects.toThrow(/^NOPERM/);
    expect(await locationsOf(key)).toEqual([null]);
  });

  test('ends with the first refusal after a change made directly in Redis', async () => {
    const client = await clientWith(deployment, proxy, '+@all', '~*');
    await stream(client, 300);
    await setUser(deployment, client.user, '+@all');
    await stream(client, 1);
    const key = uniqueName('new');
    await expect(client.call('SET', key, 'v')).rejects.toThrow(/^NOPERM/);
    expect(await locationsOf(key)).toEqual([null]);
  });

  test('goes on while the bucket that checks rights is paused', async () => {
    const client = await clientWith(deployment, proxy, ...ALL_ON_MINE);
    const key = uniqueName('mine');
    await deployment.place(key, 'bucket-3');
    const paused = deployment.buckets.slice(0, 2);
    for (const bucket of paused) await deployment.direct(bucket, 'CLIENT', 'PAUSE', 60_000, 'WRITE');
    try {
      expect(await client.call('SET', key, 'v')).toBe('OK');
    } finally {
      for (const bucket of paused) await deployment.direct(bucket, 'CLIENT', 'UNPAUSE');
    }
  });
});

test('a client whose password has changed is still served on the connections that it has', async () => {
  const client = await clientWith(deployment, proxy, '+@all', '~*');
  await client.call('CONFIG', 'GET', 'port');
  await admin.call('ACL', 'SETUSER', client.user, 'resetpass', '>other');
  expect(await client.call('SET', uniqueName('new'), 'v')).toBe('OK');
});

test('a deleted user stores no location', async () => {
  const client = await clientWith(deployment, proxy, '+@all', '~*');
  await client.call('SET', uniqueName('new'), 'v');
  await admin.call('ACL', 'DELUSER', client.user);
  const key = uniqueName('new');
  await expect(client.call('SET', key, 'v')).rejects.toThrow(/^WRONGPASS/);
  await client.closed;
  expect(await locationsOf(key)).toEqual([null]);
});

test("a user without MULTI is served, with a warning, when the proxy's user cannot subscribe", async () => {
  await setUser(deployment, 'lesser', '+@all', '~*', '&*', '-subscribe');
  const lesser = await deployment.proxy(['--redis-username', 'lesser', '--redis-password', 'own']);
  const client = await clientWith(deployment, lesser, '+incr', '~*');
  expect(await client.call('INCR', uniqueName('new'))).toBe(1);
  expect(lesser.logs.some(({ msg }) => msg.startsWith("cannot check a user's rights"))).toBe(true);
});
