import { createHash } from 'node:crypto';
import { readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { allowsCommand, matchesGlob, parseUser } from '../../../src/fallback/acl.js';
import { ask, fallbackControls } from '../../support/fallback.js';
import { sharedDeployment } from '../../support/fixtures.js';
import { until } from '../../support/poll.js';

const deployment = sharedDeployment('single', { redisPassword: 'main-secret' });
const fallback = fallbackControls(deployment);
const PASSWORD = ['--redis-password', 'main-secret'];
const redis = (...args) => deployment.node().call(...args);
const setUser = (rules) => redis('ACL', 'SETUSER', ...rules.split(' '));
const starting = (code) => expect.stringMatching(new RegExp(`^-${code}`));

test('a proxy that starts with no Redis and no Sentinel grants what Redis did, and no more', async () => {
  await setUser('app reset on >app-secret ~app:* %R~shared:* +@read +@write -del +select|1');
  await setUser('gone reset off >gone-secret ~* +@all');
  const { folder, proxy } = await fallback.start(...PASSWORD);
  await proxy.close(0);
  await fallback.stopMaster('bucket-1');
  await deployment.sentinels[0].kill();

  const next = await deployment.proxy(fallback.flags(folder, ...PASSWORD), { ready: false });
  const [app, admin] = [await next.connect(), await next.connect()];
  expect(
    await ask(app, 'SET app:1 v', 'AUTH app main-secret', 'AUTH gone gone-secret', 'AUTH no x', 'PING'),
  ).toEqual(['NOAUTH', 'WRONGPASS', 'WRONGPASS', 'WRONGPASS', 'NOAUTH'].map(starting));
  expect(await ask(admin, 'AUTH main-secret', 'MSET shared:1 s private p', 'SELECT 16')).toEqual([
    'OK',
    'OK',
    '-ERR DB index is out of range',
  ]);
  expect(await ask(app, 'AUTH app app-secret', 'SET app:1 v', 'GET shared:1')).toEqual(['OK', 'OK', 's']);
  const forbidden = [
    'GET private',
    'SET shared:1 x',
    'DEL app:1',
    'MSET app:2 v private x',
    'SELECT 2',
    'PING',
  ];
  for (const line of [...forbidden, 'CLIENT SETNAME x'])
    expect(await ask(app, line), line).toEqual([starting('NOPERM')]);
  expect(await ask(app, 'INFO', 'SELECT 1', 'GET app:1')).toEqual([
    starting('MASTERDOWN'),
    'OK',
    starting('MASTERDOWN'),
  ]);

  const stored = readFileSync(join(folder, 'store.mdb'), 'latin1');
  expect(stored.includes('app:*')).toBe(true);
  for (const secret of ['app-secret', 'main-secret']) {
    expect(stored.includes(secret)).toBe(false);
    expect(stored.includes(createHash('sha256').update(secret).digest('hex'))).toBe(false);
  }
  for (const path of [folder, join(folder, 'store.mdb')]) expect(statSync(path).mode & 0o077).toBe(0);

  await deployment.sentinels[0].restart();
  await fallback.restartMaster('bucket-1', admin);
  await next.ready;
  expect(await redis('MGET', 'app:1', 'app:2', 'private')).toEqual(['v', null, 'p']);
});

test('a password that has been withdrawn does not get in', async () => {
  await setUser('app reset on >old ~* +@all');
  const { client, proxy, folder } = await fallback.start(...PASSWORD);
  const app = await proxy.connect();
  await ask(app, 'AUTH app old', 'SET k v');
  await ask(client, 'AUTH main-secret', 'ACL SETUSER app <old >new', 'ACL SETUSER marker on');
  await until(() => readFileSync(join(folder, 'store.mdb'), 'latin1').includes('"marker"'));
  await fallback.stopMaster('bucket-1', client);
  expect(await ask(app, 'GET k', 'AUTH app old', 'AUTH app new', 'GET k')).toEqual([
    starting('MASTERDOWN .* cannot tell'),
    starting('WRONGPASS'),
    'OK',
    'v',
  ]);
});

test('a user with a selector is refused, and no password is logged or answered', async () => {
  await redis('ACL', 'SETUSER', 'picky', 'reset', 'on', '>picky-secret', '~*', '+@all', '(~other:* +get)');
  const { client, proxy } = await fallback.start(...PASSWORD);
  const [early, late] = [await proxy.connect(), await proxy.connect()];
  await ask(client, 'AUTH main-secret');
  await ask(early, 'AUTH picky picky-secret', 'SET k v');
  await fallback.stopMaster('bucket-1', client);

  const replies = [
    ...(await ask(early, 'GET k', 'SET k w', 'SELECT 1')),
    ...(await ask(
      late,
      'AUTH picky picky-secret',
      'HELLO 3 AUTH picky picky-secret',
      'AUTH picky wrong-secret',
    )),
    ...(await ask(client, 'ACL SETUSER picky >new-secret', 'CONFIG SET requirepass new-secret', 'GET k')),
  ];
  expect(replies).toEqual([
    ...Array(5).fill(starting('MASTERDOWN .* cannot tell')),
    starting('WRONGPASS'),
    ...Array(2).fill(starting('MASTERDOWN')),
    'v',
  ]);
  expect(proxy.logs.filter(({ user }) => user === 'picky')).toHaveLength(1);
  const digest = createHash('sha256').update('picky-secret').digest('hex');
  expect(JSON.stringify([replies, proxy.logs])).not.toMatch(new RegExp(`-secret|${digest}`));
});

test('a proxy that may not list the users says so, and refuses', async () => {
  await setUser('own reset on >own ~* &* +@all -acl');
  const { client, proxy } = await fallback.start('--redis-username', 'own', '--redis-password', 'own');
  await ask(client, 'AUTH main-secret', 'SET k v');
  await fallback.stopMaster('bucket-1');
  expect(proxy.logs.some(({ msg }) => msg.includes('needs +acl|list'))).toBe(true);
  await fallback.pastTheWait(until(() => proxy.logs.some(({ msg }) => msg === 'entering fallback')));
  expect(await ask(client, 'GET k', 'SET k w')).toEqual(Array(2).fill(starting('MASTERDOWN .* cannot tell')));
});

test('a proxy that has never seen Redis lets nobody in', async () => {
  await fallback.stopMaster('bucket-1');
  const proxy = await deployment.proxy(fallback.flags(fallback.folder(), ...PASSWORD), { ready: false });
  expect(await ask(await proxy.connect(), 'AUTH main-secret')).toEqual([starting('LOADING')]);
});

test('rules and patterns are read as Redis reads them', async () => {
  const direct = await deployment.connect(deployment.node().address);
  await direct.call('AUTH', 'main-secret');
  const categories = (await direct.call('COMMAND', 'INFO', 'get'))[0][6];
  const text = (characters, maxLength) =>
    fc.string({ unit: fc.constantFrom(...characters), minLength: 1, maxLength });
  const subjects = ['@all', '@read', '@string', '@fast', '@write', 'get', 'set'];
  const rule = fc.constantFrom(...subjects.flatMap((name) => [`+${name}`, `-${name}`]));
  const property = fc.asyncProperty(
    fc.array(rule, { maxLength: 5 }),
    text('ab**??[[]]^-\\', 6),
    fc.array(text('abc-]', 3), { minLength: 10 }),
    async (rules, pattern, keys) => {
      await direct.call('ACL', 'SETUSER', 'u', 'reset', 'on', `~${pattern}`, ...rules, '+type');
      const { rights } = parseUser(
        (await direct.call('ACL', 'LIST')).find((line) => line.startsWith('user u ')),
      );
      const [get, ...keyReplies] = await ask(
        direct,
        'ACL DRYRUN u GET a',
        ...keys.map((key) => `ACL DRYRUN u TYPE ${key}`),
      );
      expect(allowsCommand(rights, 'get', categories)).toBe(!get.includes("'get' command"));
      expect(keys.map((key) => matchesGlob(rights.readable[0], key))).toEqual(
        keyReplies.map((reply) => reply === 'OK'),
      );
    },
  );
  await fc.assert(property, { seed: 7, numRuns: 300 });
});
