import { expect, test } from 'vitest';
import { loadSettings } from '../../../src/cli/load-settings.js';
import { refusal, tempFile } from '../../support/settings.js';

test('a flag beats the environment, which beats the file, which beats the default', () => {
  const config = tempFile('cache-size: 1\nmax-clients: 1\nmax-arguments: 1');
  const settings = loadSettings(
    { config, 'cache-size': '3' },
    { KEYFERRY_CACHE_SIZE: '2', KEYFERRY_MAX_CLIENTS: '2' },
  );
  const names = ['cache-size', 'max-clients', 'max-arguments', 'conn-pool-size'] as const;
  expect(names.map((name) => settings.get(name))).toEqual([3, 2, 1, 10]);
});

test("a list from a higher source replaces the lower one's", () => {
  const config = tempFile('bucket-name: a\nbucket-name: b');
  const environment = { KEYFERRY_BUCKET_NAME: 'c, d,e' };
  expect(loadSettings({ config }, {}).get('bucket-name')).toEqual(['a', 'b']);
  expect(loadSettings({ config }, environment).get('bucket-name')).toEqual(['c', 'd', 'e']);
  expect(loadSettings({ config, 'bucket-name': 'f' }, environment).get('bucket-name')).toEqual(['f']);
  expect(loadSettings({ config, 'bucket-name': '' }, environment).get('bucket-name')).toEqual([]);
});

test('KEYFERRY_CONFIG names the file unless --config does', () => {
  const environment = { KEYFERRY_CONFIG: tempFile('cache-size: 1') };
  expect(loadSettings({}, environment).get('cache-size')).toBe(1);
  expect(loadSettings({ config: tempFile('cache-size: 2') }, environment).get('cache-size')).toBe(2);
});

test('an empty variable counts as unset', () => {
  const settings = loadSettings(
    { config: tempFile('mode: multi') },
    { KEYFERRY_MODE: '', KEYFERRY_CONFIG: '' },
  );
  expect(settings.get('mode')).toBe('multi');
});

test('a password from the environment keeps its spaces and loses its line end', () => {
  expect(loadSettings({}, { KEYFERRY_REDIS_PASSWORD: ' a \n' }).get('redis-password')).toBe(' a ');
});

test('a bad value is refused even when a higher source overrides it', () => {
  expect(refusal(() => loadSettings({ mode: 'multi' }, { KEYFERRY_MODE: 'both' }))).toContain(
    'KEYFERRY_MODE: bad value "both"',
  );
});

test('an unknown variable is refused with the nearest name, and without its value', () => {
  expect(refusal(() => loadSettings({}, { KEYFERRY_REDIS_PASWORD: 'hunter2' }))).toBe(
    'unknown environment variable KEYFERRY_REDIS_PASWORD; the nearest is KEYFERRY_REDIS_PASSWORD',
  );
});

test.each([
  'KEYFERRY_PORT',
  'KEYFERRY_PORT_36379_TCP',
  'KEYFERRY_PORT_36379_TCP_ADDR',
  'KEYFERRY_PORT_36379_TCP_PORT',
  'KEYFERRY_PORT_36379_TCP_PROTO',
  'KEYFERRY_SERVICE_HOST',
  'KEYFERRY_SERVICE_PORT',
  'KEYFERRY_SERVICE_PORT_REDIS',
  'KEYFERRY_SENTINEL_PORT',
  'KEYFERRY_SENTINEL_SERVICE_HOST',
  'KEYFERRY_TEST_DRIVER',
])('%s, which is not a setting, is ignored', (variable) => {
  expect(loadSettings({}, { [variable]: 'tcp://127.0.0.1:1' }).get('listen-addr')).toMatchObject({
    port: 36379,
  });
});
