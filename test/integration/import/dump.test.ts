import { readFileSync, statSync } from 'node:fs';
import { dirname } from 'node:path';
import { gzipSync } from 'node:zlib';
import { expect, onTestFinished, test } from 'vitest';
import { importDump } from '../../../src/tools/import/from-dump.js';
import { Target } from '../../../src/tools/import/target.js';
import { sharedDeployment } from '../../support/fixtures.js';
import { contents, expectSame, fill, LIBRARY, optionsFor, sourceAndTarget } from '../../support/import.js';
import { tempFile } from '../../support/settings.js';

const deployment = sharedDeployment('multi');

test('every type, time to live and database arrives, spread over the buckets, and the file is untouched', async () => {
  const { source, target } = await sourceAndTarget(deployment);
  await fill(source.redis);
  await source.redis.call('FUNCTION', 'LOAD', LIBRARY('greet', 'hello'));
  await source.redis.call('DEBUG', 'SET-ACTIVE-EXPIRE', 0);
  await source.redis.set('stale', 1, 'PX', 1);
  const path = await source.save();
  const [bytes, { mtimeMs }] = [readFileSync(path), statSync(path)];

  const result = await importDump(path, optionsFor(deployment));

  const keys = await expectSame(target, source.redis);
  expect(result).toEqual({ keys, skipped: 0, expired: 1, libraries: 1, commands: 0, complete: true });
  for (const bucket of deployment.buckets) {
    expect(await deployment.direct(bucket, 'DBSIZE')).toBeGreaterThan(50);
    expect(await deployment.direct(bucket, 'FCALL', 'greet', 0)).toBe('hello');
  }
  expect(await target.rename('a{tag}', 'b{tag}')).toBe('OK');
  expect(readFileSync(path).equals(bytes)).toBe(true);
  expect(statSync(path).mtimeMs).toBe(mtimeMs);
});

test('an existing key stops the import with nothing written, unless it is to be skipped or replaced', async () => {
  const { source, target } = await sourceAndTarget(deployment);
  await fill(source.redis, 20);
  await target.pipeline().select(15).set('s:7', 'mine').select(0).exec();
  const path = await source.save();
  const before = await contents(target);
  const wanted = await contents(source.redis);
  const total = Object.keys(wanted).length;

  await expect(importDump(path, optionsFor(deployment))).rejects.toThrow(
    /already has 1 of the keys \('s:7' in database 15\).*No key was imported/,
  );
  const forecast = await importDump(path, optionsFor(deployment, { existing: 'skip', dryRun: true }));
  expect(await contents(target)).toEqual(before);

  const result = await importDump(path, optionsFor(deployment, { existing: 'skip' }));
  expect(result).toMatchObject({ keys: total - 1, skipped: 1 });
  expect(forecast).toEqual(result);
  expect(await contents(target)).toEqual({ ...wanted, ...before });

  expect(await importDump(path, optionsFor(deployment, { existing: 'replace' }))).toMatchObject({
    keys: total,
  });
  expect(await contents(target)).toEqual(wanted);
});

test('a library of the same name with other code is in the way, as a key is', async () => {
  const { source, target } = await sourceAndTarget(deployment);
  await source.redis.call('FUNCTION', 'LOAD', LIBRARY('greet', 'theirs'));
  await target.call('FUNCTION', 'LOAD', LIBRARY('greet', 'mine'));
  const path = await source.save();
  await expect(importDump(path, optionsFor(deployment))).rejects.toThrow(
    "another function library named 'greet'",
  );
  await importDump(path, optionsFor(deployment, { existing: 'skip' }));
  expect(await target.fcall('greet', 0)).toBe('mine');
  await importDump(path, optionsFor(deployment, { existing: 'replace' }));
  expect(await target.fcall('greet', 0)).toBe('theirs');
});

test('a bad dump is named for what it is, and nothing is written', async () => {
  const { source, target } = await sourceAndTarget(deployment);
  await fill(source.redis, 20);
  const good = readFileSync(await source.save());
  const changed = (at, text) =>
    Buffer.concat([good.subarray(0, at), Buffer.from(text), good.subarray(at + text.length)]);
  const cases = [
    [good.subarray(0, 7), /is truncated/],
    [good.subarray(0, 60), /is truncated/],
    [good.subarray(0, good.length >> 1), /is truncated/],
    [good.subarray(0, -3), /is truncated/],
    [changed(good.length >> 1, 'damage'), /is corrupt: its checksum is wrong/],
    [changed(5, '0099'), /is too new: redis-server [\d.]+ cannot read its format, version 99/],
    [changed(9, 'd'), /is (truncated or )?corrupt/],
    ['', /is empty/],
    [gzipSync(good.subarray(0, 100)), /gzip/],
    ['*2\r\n$6\r\nSELECT\r\n$1\r\n0\r\n', /append-only file/],
    ['port 7000\n', /is not a Redis dump/],
  ];
  for (const [bytes, message] of cases)
    await expect(importDump(tempFile(bytes, 'bad.rdb'), optionsFor(deployment))).rejects.toThrow(message);
  await expect(importDump(`${tempFile('')}.gone`, optionsFor(deployment))).rejects.toThrow('no such file');
  await expect(importDump(dirname(tempFile('')), optionsFor(deployment))).rejects.toThrow(
    'not a regular file',
  );
  expect(await contents(target)).toEqual({});
});

test('a database that the target lacks is refused before anything is written', async () => {
  const { source, target } = await sourceAndTarget(deployment, { redisConfig: ['databases 100'] });
  await source.redis.pipeline().set('a', 1).select(99).set('b', 2).exec();
  await expect(
    importDump(await source.save(), optionsFor(deployment, { existing: 'replace' })),
  ).rejects.toThrow(/refused database 99.*out of range/);
  expect(await contents(target)).toEqual({});
});

test('buckets that cannot read the format of the private server are found out in advance', async () => {
  const target = await Target.open(dirname(tempFile('')), optionsFor(deployment));
  onTestFinished(() => target.close());
  await target.sendOnce(0, [['FUNCTION', 'FLUSH']]);
  const [sample] = await target.sendOnce(0, [['FUNCTION', 'DUMP']]);
  await target.checkFormat(sample);
  sample.writeUInt16LE(99, sample.length - 10);
  await expect(target.checkFormat(sample)).rejects.toThrow(/cannot read the keys.*older Redis/);
});

test('a key that a client makes while a refused write waits for its retry is not overwritten', async () => {
  const { source, target } = await sourceAndTarget(deployment);
  await source.redis.set('k', 'theirs');
  await deployment.place('k', 'bucket-1');
  const direct = await deployment.connect((await deployment.master('bucket-1')).address);
  const needReplicas = (count) => ['CONFIG', 'SET', 'min-replicas-to-write', count];
  await direct.call(...needReplicas('1'));
  const options = optionsFor(deployment);
  options.report.note = () => direct.pipeline([needReplicas('0'), ['SET', 'k', 'mine']]);
  await expect(importDump(await source.save(), options)).rejects.toThrow(
    "'k' in database 0 exists in the target",
  );
  expect(await target.get('k')).toBe('mine');
});

test('a full bucket ends the import with its error and the count so far', async () => {
  const { source, target } = await sourceAndTarget(deployment);
  await fill(source.redis, 20);
  await deployment.direct('bucket-2', 'CONFIG', 'SET', 'maxmemory', 1);
  onTestFinished(() => deployment.direct('bucket-2', 'CONFIG', 'SET', 'maxmemory', 0));
  const error = await importDump(await source.save(), optionsFor(deployment)).catch((problem) => problem);
  expect(error.message).toMatch(/the target refused '.*' in database 0: OOM/s);
  expect(error.message).toContain(`so far (${await target.dbsize()})`);
});

test('a stop halfway says that the import is incomplete, and counts what is in', async () => {
  const { source, target } = await sourceAndTarget(deployment);
  await source.redis.call('DEBUG', 'POPULATE', 5000);
  const options = optionsFor(deployment, { rate: 1000 });
  options.report.progress = ({ what, done }) => what === 'keys copied' && done > 0 && options.stop.abort();
  const result = await importDump(await source.save(), options);
  expect(result).toMatchObject({ complete: false, keys: await target.dbsize() });
  expect(result.keys).toBeLessThan(200);
});
