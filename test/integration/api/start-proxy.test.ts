import { beforeAll, expect, onTestFinished, test } from 'vitest';
import { formatAddress } from '../../../src/common/address.js';
import { OperatorError, start } from '../../../src/index.js';
import { sharedDeployment } from '../../support/fixtures.js';
import { until } from '../../support/poll.js';
import { tempFile } from '../../support/settings.js';

const deployment = sharedDeployment('single', { redisPassword: 'right' });
let base: object;
beforeAll(async () => {
  base = {
    'listen-addr': '127.0.0.1:0',
    'sentinel-addr': deployment.sentinels.map(({ address }) => formatAddress(address)),
    'single-bucket': 'bucket-1',
    'redis-password': 'right',
  };
});

const silent = { logTo: { write() {} } };

test('a proxy starts from an object laid over a file, logs where it is told to, and stops', async () => {
  const lines = [];
  const config = tempFile('single-bucket: other\ntrust-clients: yes');
  const proxy = await start(
    { ...base, config, 'max-clients': 5 },
    { logTo: { write: (line) => lines.push(JSON.parse(line).msg) } },
  );
  const client = await deployment.connect(proxy.address);
  expect(await client.call('SET', 'k', 'v')).toBe('OK');
  expect(lines).toContain('ready');
  await Promise.all([proxy.stop(), proxy.stop()]);
  await client.closed;
});

test.each([
  [{ 'cache-sise': 1 }, 'unknown setting "cache-sise"; the nearest is "cache-size"'],
  [{ 'failover-wait': 500 }, 'failover-wait: bad value "500": expected a duration with a unit'],
  [{ mode: ['single', 'multi'] }, 'mode: takes one value'],
  [{ 'redis-password': null }, 'redis-password: expected a string'],
  [{ 'sentinel-addr': [] }, 'sentinel-addr: needs a value'],
  [{ workers: 2 }, 'runs in that one process'],
  [{ 'single-bucket': undefined }, 'single mode needs'],
  [{ 'redis-password': 'wrong' }, 'Redis refuses the proxy'],
])('%j is refused', async (change, message) => {
  const error = await start({ ...base, ...change }, silent).catch((problem) => problem);
  expect(error).toBeInstanceOf(OperatorError);
  expect(error.message).toContain(message);
});

test('a signal gives up the wait for a master that is not there, and frees the address', async () => {
  const [waiting, path] = [new AbortController(), `${tempFile('')}.sock`];
  const starting = start(
    { ...base, 'listen-addr': path, 'single-bucket': 'absent' },
    { ...silent, signal: waiting.signal },
  );
  await until(() => deployment.connect({ path }));
  waiting.abort(new Error('too slow'));
  await expect(starting).rejects.toThrow('too slow');
  await expect(deployment.connect({ path })).rejects.toThrow('ENOENT');
});

test('a reload that is refused is not remembered, and one that works names what needs a restart', async () => {
  const proxy = await start(base, silent);
  onTestFinished(() => proxy.stop());
  await expect(proxy.reload({ 'redis-password': 'wrong' })).rejects.toThrow('WRONGPASS');
  expect(await proxy.reload({ 'log-level': 'debug', 'conn-pool-size': 1 })).toEqual(['conn-pool-size']);
});
