import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { open } from 'lmdb';
import { expect, test } from 'vitest';
import { ask, fallbackControls } from '../../support/fallback.js';
import { sharedDeployment } from '../../support/fixtures.js';

const deployment = sharedDeployment('single');
const fallback = fallbackControls(deployment);

/** The records of a folder that the first release wrote, with most of the command table left out. */
const RECORDS = readFileSync(new URL('format-1.json', import.meta.url), 'utf8');

async function startOnOldFolder(version) {
  const { entries, notes } = JSON.parse(RECORDS);
  notes.facts.buckets[0].version = version;
  const folder = fallback.folder();
  mkdirSync(folder);
  writeFileSync(join(folder, 'format'), '1\n');
  const root = open({ path: join(folder, 'store.mdb') });
  const entryDb = root.openDB({ name: 'entries', encoding: 'binary', keyEncoding: 'binary' });
  for (const [id, record] of entries)
    await entryDb.put(Buffer.from(id, 'latin1'), Buffer.from(record, 'base64'));
  const noteDb = root.openDB({ name: 'notes', encoding: 'json' });
  for (const [name, note] of Object.entries(notes)) await noteDb.put(name, note);
  await root.close();

  await deployment.node().call('MSET', 'retimed', 'kept', 'deleted', 'old');
  await fallback.stopMaster('bucket-1');
  return deployment.proxy(fallback.flags(folder), { ready: false });
}

test('a folder of the first release keeps its backlog and its users', async () => {
  const proxy = await startOnOldFolder('7.0.15');
  const [client, app] = [await proxy.connect(), await proxy.connect()];
  const lines = [
    ...['app:plain', 'timed', 'deleted', 'retimed', 'k'.repeat(401)].map((key) => `GET ${key}`),
    ...['SELECT 2', 'GET other', 'SELECT 0'],
  ];
  const expected = ['v', 't', null, 'kept', 'long', 'OK', 'db', 'OK'];
  expect(await ask(client, ...lines)).toEqual(expected);
  expect(await ask(app, 'AUTH app app-secret', 'GET app:plain', 'GET timed')).toEqual([
    'OK',
    'v',
    expect.stringMatching(/^-NOPERM/),
  ]);

  await fallback.restartMaster('bucket-1', client);
  const direct = await deployment.connect(deployment.node().address);
  expect(await ask(direct, ...lines)).toEqual(expected);
  for (const key of ['timed', 'retimed']) expect(await direct.call('EXPIRETIME', key)).toBeCloseTo(4e9, -2);
});

test('users that the first release read from Valkey are refused, since it left their databases out', async () => {
  const client = await (await startOnOldFolder('7.2.4')).connect();
  expect(await ask(client, 'GET timed')).toEqual([expect.stringContaining('cannot tell')]);
  await deployment.node().restart();
  await expect.poll(() => ask(client, 'GET timed'), { timeout: 15_000 }).toEqual(['t']);
});
