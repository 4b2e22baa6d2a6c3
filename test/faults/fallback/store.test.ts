import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pino } from 'pino';
import { expect, onTestFinished, test } from 'vitest';
import { startProxy } from '../../../src/app/proxy.js';
import { proxyOptionsFromArgs } from '../../../src/cli/options-from-args.js';
import { MAIN } from '../../support/cli.js';
import { range } from '../../support/commands.js';
import { ask, fallbackControls, infoOf } from '../../support/fallback.js';
import { sharedDeployment } from '../../support/fixtures.js';
import { until } from '../../support/poll.js';

const deployment = sharedDeployment('single');
const fallback = fallbackControls(deployment);
const redis = (...args) => deployment.node().call(...args);

async function kill({ child, exited }) {
  child.kill('SIGKILL');
  await exited;
}

test('acknowledged writes survive kill -9, and a replay that is killed resumes without undoing newer ones', async () => {
  const flags = fallback.flags(fallback.folder());
  const first = await deployment.proxyProcess(flags);
  const writer = await first.connect();
  await fallback.stopMaster('bucket-1', writer);
  await writer.call('MSET', ...range(20_000).flatMap((i) => [`bulk${i}`, 'v']), 'zz', 'old');
  writer.send(...range(20_000).map((i) => ['SET', `k${i}`, String(i)]));
  for (const _ of range(1000)) expect(await writer.read()).toBe('OK');
  await kill(first);

  const second = await deployment.proxyProcess(flags, { ready: false });
  const client = await second.connect();
  expect(await client.call('GET', 'k999')).toBe('999');
  await deployment.node().restart();
  expect(await until(() => client.call('APPEND', 'zz', 'er'))).toBe(5);
  await until(() => redis('EXISTS', 'bulk0'));
  await kill(second);

  const third = await (await deployment.proxyProcess(flags)).connect();
  await until(async () => (await infoOf(third)).state === 'standby');
  expect(await redis('GET', 'zz')).toBe('older');
  expect(await redis('MGET', ...range(1000).map((i) => `k${i}`))).toEqual(range(1000).map(String));
  expect(await redis('EXISTS', ...range(20_000).map((i) => `bulk${i}`))).toBe(20_000);
});

test('the size limit refuses new writes whole, and keeps the old', async () => {
  const { client } = await fallback.start('--fallback-disk', '10kb');
  await fallback.stopMaster('bucket-1', client);
  const large = 'v'.repeat(4000);
  const full = expect.stringMatching(/^-OOM the fallback store is full/);
  expect(
    await ask(client, `MSET a ${large} b ${large}`, `MSET a small c ${large} d ${large}`, 'GET a'),
  ).toEqual(['OK', full, large]);
  expect(await ask(client, `SET c ${large}`, 'DEL b', `SET c ${large}`)).toEqual([full, 1, 'OK']);
  await fallback.restartMaster('bucket-1', client);
  expect(await redis('MGET', 'a', 'b', 'c', 'd')).toEqual([large, null, large, null]);
});

test('a disk that takes no more refuses new writes, and the old are still read and replayed', async () => {
  const socket = `${fallback.folder()}.sock`;
  const flags = [...deployment.flags.slice(2), '--listen-addr', socket, ...fallback.flags(fallback.folder())];
  // A limit on the size of files makes the kernel fail writes, and needs no special rights.
  const child = spawn('sh', ['-c', 'ulimit -f 4096 && exec "$@"', 'sh', process.execPath, MAIN, ...flags], {
    stdio: 'ignore',
  });
  const exited = once(child, 'exit');
  onTestFinished(() => kill({ child, exited }));
  const client = await until(async () => {
    const candidate = await deployment.connect({ path: socket });
    return (await candidate.call('PING')) && candidate;
  });
  await fallback.stopMaster('bucket-1', client);

  const value = 'v'.repeat(50_000);
  const replies = [];
  for (const i of range(120)) replies.push(...(await ask(client, `SET k${i} ${value}`)));
  const refused = expect.stringMatching(
    /^-MISCONF the fallback store cannot be written \(.+\); the command had no effect/,
  );
  expect([replies[0], replies.at(-1)]).toEqual(['OK', refused]);
  expect(await ask(client, `SET k0 ${value}${value}`, 'GET k0')).toEqual([refused, value]);

  await fallback.restartMaster('bucket-1', client);
  const taken = replies.flatMap((reply, i) => (reply === 'OK' ? [`k${i}`] : []));
  expect((await redis('KEYS', '*')).sort()).toEqual(taken.sort());
});

test.each([
  ['short', ''],
  ['long', 'x'.repeat(120)],
])('two proxies cannot share a folder with a %s path', async (_, inner) => {
  const flags = fallback.flags(join(fallback.folder(), inner));
  const first = await deployment.proxy(flags);
  await expect(deployment.proxy(flags)).rejects.toThrow(/another proxy is using the fallback-dir/);
  await expect(deployment.proxy(flags)).rejects.toThrow(/another proxy/);
  await first.close(0);
  await deployment.proxy(flags);
});

test('a newer format and a folder that cannot be made are refused by name', async () => {
  const folder = fallback.folder();
  mkdirSync(folder);
  writeFileSync(join(folder, 'format'), '2\n');
  await expect(deployment.proxy(fallback.flags(folder))).rejects.toThrow(
    /has format 2, and this keyferry reads format 1/,
  );
  await expect(deployment.proxy(fallback.flags(join(folder, 'format')))).rejects.toThrow(
    /cannot use the fallback-dir .*EEXIST/,
  );
});

test('a folder gives another Redis neither its backlog nor its users', async () => {
  const { client, proxy, folder } = await fallback.start();
  const flags = fallback.flags(folder);
  const startOther = () =>
    deployment.proxy([...deployment.flags.with(-1, 'other'), ...flags], { instead: true, ready: false });
  await fallback.stopMaster('bucket-1', client);
  await client.call('SET', 'k', 'v');
  await proxy.close(0);
  await expect(startOther()).rejects.toThrow(
    /wait for another Redis; replay them with --single-bucket bucket-1/,
  );

  await deployment.node().restart();
  const again = await deployment.proxy(flags);
  expect(await (await again.connect()).call('STRLEN', 'k')).toBe(1);
  await again.close(0);
  expect(await ask(await (await startOther()).connect(), 'SET k v')).toEqual([
    expect.stringMatching(/^-LOADING/),
  ]);
});

test("workers share one backlog, see each other's writes, and keep other proxies out", async () => {
  const flags = fallback.flags(fallback.folder());
  const worker = async (index) => {
    const options = proxyOptionsFromArgs([...deployment.flags, ...flags], pino({ level: 'silent' }));
    const proxy = await startProxy({ ...options, worker: { index, count: 2, group: 'run' } });
    onTestFinished(() => proxy.close(0));
    await proxy.ready;
    return deployment.connect(proxy.address);
  };
  const clients = [await worker(0), await worker(1)];
  await expect(deployment.proxy(flags)).rejects.toThrow(/another proxy/);
  await clients[0].call('SET', 'seen', 'old');
  await clients[1].call('SET', 'seen', 'new');
  await fallback.stopMaster('bucket-1', ...clients);
  expect(await ask(clients[0], 'GET seen')).toEqual([expect.stringContaining('does not know')]);

  for (const i of range(20)) {
    await clients[i % 2].call('SET', 'k', String(i));
    expect(await clients[(i + 1) % 2].call('GET', 'k')).toBe(String(i));
  }
  const keys = range(100).map((i) => `n${i}`);
  await clients[0].call('MSET', ...keys.flatMap((key) => [key, '10']));
  await deployment.node().restart();
  for (const client of clients) await until(() => client.call('TIME'));
  await Promise.all(clients.map((client) => client.pipeline(keys.map((key) => ['INCR', key]))));
  await until(async () => (await infoOf(clients[1])).state === 'standby');
  expect(await redis('MGET', 'k', ...keys)).toEqual(['19', ...keys.map(() => '12')]);
});

test('a backlog outlives a change in the number of workers', async () => {
  const flags = fallback.flags(fallback.folder());
  const first = await deployment.proxyProcess(flags);
  const writer = await first.connect();
  await fallback.stopMaster('bucket-1', writer);
  await writer.call('SET', 'k', '0');
  await kill(first);

  const second = await deployment.proxyProcess([...flags, '--workers', '2'], { ready: false });
  const clients = await Promise.all(range(4).map(() => second.connect()));
  for (const [i, client] of clients.entries())
    expect(await ask(client, 'GET k', `SET k ${i + 1}`)).toEqual([String(i), 'OK']);
  await deployment.node().restart();
  await Promise.all(clients.map((client) => until(() => client.call('INCR', 'k'))));
  expect(await redis('GET', 'k')).toBe('8');
});

test('a replay goes on when the worker that has the lease is killed', async () => {
  const { client, proxy, folder } = await fallback.start();
  await fallback.stopMaster('bucket-1', client);
  await client.call('MSET', ...range(3000).flatMap((i) => [`k${i}`, '10']));
  await proxy.close(0);
  await deployment.node().restart();
  await redis('CLIENT', 'PAUSE', 60_000, 'WRITE');

  const next = await deployment.proxyProcess([...fallback.flags(folder), '--workers', '2']);
  await fallback.writesArePaused();
  // The first worker has taken the lease by the time that the second starts.
  const workers = () => next.logs.filter(({ msg }) => msg === 'the fallback store is open');
  const [{ pid }] = await until(() => workers().length === 2 && workers());
  process.kill(pid, 'SIGKILL');
  await until(() => next.logs.some(({ workerPid, how }) => workerPid === pid && how));
  await redis('CLIENT', 'UNPAUSE');

  await until(async () => (await redis('DBSIZE')) === 3000);
  const again = await until(() => next.connect());
  expect(await until(() => again.call('INCR', 'k0'))).toBe(11);
  await until(async () => (await infoOf(again)).state === 'standby');
  expect(await redis('MGET', 'k0', 'k2999')).toEqual(['11', '10']);
});
