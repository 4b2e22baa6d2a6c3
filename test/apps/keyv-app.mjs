// Runs keyv's bulk calls on keys that were written one by one, and so are in different buckets.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import KeyvRedis from '@keyv/redis';
import Keyv from 'keyv';

const keyv = new Keyv(new KeyvRedis(process.env.REDIS_URL));
// Keyv reports most failures only here.
keyv.on('error', (problem) => {
  console.error(problem);
  process.exit(1);
});

const keys = Array.from({ length: 90 }, (_, i) => `key${i}`);
const each = (value) => keys.map(() => value);
for (const key of keys) await keyv.set(key, 'old');
assert.deepEqual(await keyv.getMany(keys), each('old'));

await keyv.setMany(keys.slice(0, 30).map((key) => ({ key, value: key })));
assert.deepEqual(await keyv.getMany(keys), [...keys.slice(0, 30), ...each('old').slice(30)]);
assert.deepEqual(await keyv.hasMany([...keys.slice(30, 60), 'missing']), [...each(true).slice(60), false]);

assert.equal(await keyv.deleteMany(keys.slice(60)), true);
const left = [];
for await (const [key] of keyv.iterator()) left.push(key);
assert.deepEqual(new Set(left), new Set(keys.slice(0, 60)));

await keyv.clear();
assert.deepEqual(await keyv.getMany(keys), each(undefined));
await keyv.disconnect();

const versionOf = (name) =>
  JSON.parse(readFileSync(new URL(`../../node_modules/${name}/package.json`, import.meta.url))).version;
console.log(`passed: keyv ${versionOf('keyv')} with @keyv/redis ${versionOf('@keyv/redis')}`);
