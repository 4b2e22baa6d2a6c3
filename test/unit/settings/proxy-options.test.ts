import { totalmem } from 'node:os';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { proxyOptionsFromArgs } from '../../../src/cli/options-from-args.js';
import { log, optionsOf, refusal, tempFile } from '../../support/settings.js';

const MB = 2 ** 20;

afterEach(() => {
  vi.restoreAllMocks();
  vi.unstubAllEnvs();
});

test('the defaults hold whatever the environment says', () => {
  vi.stubEnv('KEYFERRY_CACHE_SIZE', '1');
  expect(optionsOf('--mode', 'multi')).toEqual({
    listen: { host: '127.0.0.1', port: 36379 },
    sentinels: [{ host: '127.0.0.1', port: 26379 }],
    sentinelAccess: {},
    redisAccess: {},
    trustClients: false,
    sharding: {
      mode: 'multi',
      locatorName: 'locator',
      setName: 'members',
      prefix: 'loc:',
      seedBuckets: [],
      cacheSize: 262144,
      placement: 'random',
      crossBucket: 'move',
      keepTogether: [],
      autoGc: true,
      maintenanceRate: 50000,
      crossBucketLimit: 16 * MB,
      shardKeyRule: 'cluster',
      shardKeyDelimiters: '{}',
    },
    readFrom: 'master',
    replicaMaxLagMs: 1000,
    poolSize: 10,
    failoverWaitMs: 10_000,
    failoverBuffer: 256 * MB,
    limits: {
      maxArgumentSize: 512 * MB,
      maxArguments: 2147483647,
      maxInlineLength: 65536,
      maxClients: 10_000,
      maxClientBuffer: 1024 * MB,
      maxPushBuffer: 32 * MB,
      maxTotalBuffer: expect.any(Number),
    },
    log,
  });
});

test.each([
  ['--listen-addr :0', { listen: { host: '', port: 0 } }],
  ['--listen-addr [::1]:7000', { listen: { host: '::1', port: 7000 } }],
  ['--listen-addr /run/a:b.sock', { listen: { path: '/run/a:b.sock' } }],
  [
    '--sentinel-addr a:1 --sentinel-addr=b:2,:3',
    { sentinels: [{ host: 'a' }, { port: 2 }, { host: '127.0.0.1' }] },
  ],
  ['--single-bucket 007', { sharding: { mode: 'single', bucket: '007' } }],
  ['--single-bucket true', { sharding: { bucket: 'true' } }],
  ['--mode MULTI --bucket-name a --bucket-name b --bucket-name a', { sharding: { seedBuckets: ['a', 'b'] } }],
  [
    '--mode multi --cache-size 0 --shard-key-delimiters <>',
    { sharding: { cacheSize: 0, shardKeyDelimiters: '<>' } },
  ],
  ['--failover-wait 500ms', { failoverWaitMs: 500 }],
  ['--failover-wait 1.5m', { failoverWaitMs: 90_000 }],
  ['--failover-wait 0', { failoverWaitMs: 0 }],
  ['--failover-buffer 2KB', { failoverBuffer: 2048 }],
  ['--failover-buffer 2k', { failoverBuffer: 2000 }],
  [
    '--max-total-buffer 100 --max-client-buffer 2gb',
    { limits: { maxTotalBuffer: 100, maxClientBuffer: 2 ** 31 } },
  ],
  ['--trust-clients', { trustClients: true }],
  ['--trust-clients=yes', { trustClients: true }],
  ['--trust-clients no', { trustClients: false }],
  ['--trust-clients --no-trust-clients', { trustClients: false }],
  ['--redis-tls --redis-tls-verify=yes', { redisAccess: { tls: { verify: true } } }],
  ['--sentinel-tls --no-sentinel-tls-verify', { sentinelAccess: { tls: { verify: false } } }],
])('%s is understood', (line, expected) => {
  expect(optionsOf(...line.split(' '))).toMatchObject(expected);
});

test.each([
  ['--listen-addr 7000', '--listen-addr: bad value "7000": expected host:port, :port'],
  ['--listen-addr ::1:7000', 'expected host:port'],
  ['--listen-addr tcp://host:7000', 'expected host:port'],
  ['--listen-addr :65536', 'expected a port from 0 to 65535'],
  [`--listen-addr /${'a'.repeat(120)}`, 'expected a socket path of at most'],
  ['--sentinel-addr host:0', 'expected a port from 1 to 65535'],
  ['--sentinel-addr=', '--sentinel-addr: needs a value'],
  ['--mode mutli', 'did you mean multi?'],
  ['--mode --cache-size 1', '--mode: needs a value'],
  ['--cache-size -1', 'expected a whole number from 0 to'],
  ['--failover-wait 10', 'expected a duration with a unit'],
  ['--failover-wait 25d', 'expected at most 24d'],
  ['--max-inline-length 65.536', 'expected a size'],
  ['--max-argument-size 3gb', 'expected at most 2gb'],
  ['--max-client-buffer 2049mb', 'expected at most 2gb'],
  ['--max-push-buffer 0', 'expected at least 1 byte'],
  ['--shard-key-delimiters «»', 'expected two ASCII characters'],
  ['--redis-tls-verify=ys', 'expected yes or no'],
  ['--redis-username app', '--redis-username: needs redis-password or redis-password-file'],
  ['--mode multi --locator-prefix m', '--locator-prefix: the set "members" starts with the prefix "m"'],
])('%s is refused', (line, message) => {
  expect(refusal(() => optionsOf(...line.split(' ')))).toContain(message);
});

test('single mode needs a bucket, and points someone who listed buckets to multi mode', () => {
  expect(refusal(() => proxyOptionsFromArgs([], log))).toContain('needs --single-bucket');
  expect(refusal(() => proxyOptionsFromArgs(['--bucket-name', 'a'], log))).toContain('--mode multi');
});

test("a bucket with the locator's name is refused at its own line", () => {
  const path = tempFile('mode: multi\nbucket-name: a\nbucket-name: locator\nbucket-name: b');
  expect(refusal(() => optionsOf('--config', path))).toBe(
    `${path}:3: bucket-name: "locator" is the locator, which cannot also be a bucket`,
  );
});

test.each([
  [400 * MB, 300 * MB],
  [0, Math.floor(totalmem() * 0.75)],
  [2 ** 64, Math.floor(totalmem() * 0.75)],
])('under a memory limit of %d the total buffer is %d', (limit, expected) => {
  vi.spyOn(process, 'constrainedMemory').mockReturnValue(limit);
  expect(optionsOf().limits.maxTotalBuffer).toBe(expected);
});

describe('a password', () => {
  test.each(['-dash', '--dashes', '--help', '"quoted"', ' a b ', '0123', 'a=b', 'false'])(
    '%j given as a flag arrives unchanged',
    (password) => {
      expect(optionsOf('--redis-password', password).redisAccess.credentials).toEqual({ password });
      expect(optionsOf(`--redis-password=${password}`).redisAccess.credentials).toEqual({ password });
    },
  );

  test('that is missing does not swallow the next flag', () => {
    expect(refusal(() => optionsOf('--redis-password', '--redis-tls'))).toBe(
      '--redis-password: needs a value',
    );
  });

  test('is read from a file without its BOM and line end, for that kind of server only', () => {
    const options = optionsOf('--sentinel-username=u', '--sentinel-password-file', tempFile('\ufeffa b\r\n'));
    expect(options.sentinelAccess.credentials).toEqual({ username: 'u', password: 'a b' });
    expect(options.redisAccess.credentials).toBeUndefined();
  });

  test.each([
    ['\n', 'the file is empty'],
    ['user\nhunter2\n', 'the file has more than one line'],
    [Buffer.from('café', 'latin1'), 'the file is not UTF-8 or UTF-16 text'],
  ])('file that holds %j is refused', (content, problem) => {
    expect(refusal(() => optionsOf('--redis-password-file', tempFile(content)))).toBe(
      `--redis-password-file: ${problem}`,
    );
  });

  test('and a password file follow precedence, and conflict within one source', () => {
    const secret = tempFile('from-file');
    const passwordOf = (config: string, ...args: string[]) =>
      optionsOf('--config', tempFile(config), ...args).redisAccess.credentials?.password;
    expect(passwordOf('redis-password: low', '--redis-password-file', secret)).toBe('from-file');
    expect(passwordOf(`redis-password-file: ${secret}`, '--redis-password', 'high')).toBe('high');
    expect(refusal(() => passwordOf(`redis-password: a\nredis-password-file: ${secret}`))).toContain(
      'not both',
    );
  });
});

test.each([
  ['--cross-bucket error', 'error', false],
  ['--shard-key-rule suffix', 'error', false],
  ['--shard-key-rule suffix --cross-bucket move', 'move', false],
  ['--cross-bucket error --auto-gc yes', 'error', true],
  ['--auto-gc no', 'move', false],
])('with %s, cross-bucket is %s and auto-gc is %s', (flags, crossBucket, autoGc) => {
  expect(optionsOf('--mode', 'multi', ...flags.split(' ')).sharding).toMatchObject({ crossBucket, autoGc });
});

test.each(['a**', "'bull:'", 'a: b:'])('the keep-together rule %j is refused', (rule) => {
  expect(() => optionsOf('--mode', 'multi', '--keep-together', rule)).toThrow(/^--keep-together: bad value/);
});
