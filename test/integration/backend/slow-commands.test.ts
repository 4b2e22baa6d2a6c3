import { afterEach, describe, expect, onTestFinished, test } from 'vitest';
import { BUCKETS } from '../../support/deployment.js';
import { sharedDeployment } from '../../support/fixtures.js';
import { until } from '../../support/poll.js';
import { Push, RespError } from '../../support/resp.js';

const [BUCKET] = BUCKETS;
const TOO_LARGE = 'v'.repeat(1_100_000);

const deployment = sharedDeployment('single', { redisConfig: ['enable-debug-command yes'] });
const redis = (...args) => deployment.direct(BUCKET, ...args);

afterEach(async () => {
  await deployment.clear();
  await redis('CLIENT', 'UNPAUSE');
  await redis('FLUSHALL');
});

async function configure(name, value, before) {
  await redis('CONFIG', 'SET', name, value);
  onTestFinished(() => redis('CONFIG', 'SET', name, before));
}

async function clients(count, flags = []) {
  const proxy = await deployment.proxy(flags);
  const connected = await Promise.all(Array.from({ length: count }, () => proxy.connect()));
  for (const client of connected) await client.call('PING');
  return connected;
}

/** Runs `work` while each client keeps sending a command, and returns the errors that they got. */
async function errorsBeside(others, command, work) {
  let done = false;
  const repeat = async (client) => {
    const replies = [];
    while (!done) replies.push(...(await client.pipeline([command, command, command])));
    return replies.filter((reply) => reply instanceof RespError);
  };
  const errors = Promise.all(others.map(repeat));
  await work().finally(() => {
    done = true;
  });
  return (await errors).flat();
}

describe('one client does not fail the commands of another', () => {
  test.each([
    [
      'proto-max-bulk-len',
      'a command',
      '512mb',
      [
        ['GET', 'k'],
        ['SET', 'k', TOO_LARGE],
      ],
    ],
    ['proto-max-bulk-len', 'a transaction', '512mb', [['MULTI'], ['SET', 'k', TOO_LARGE], ['EXEC']]],
    [
      'proto-max-bulk-len',
      'a read',
      '512mb',
      [
        ['GET', 'k'],
        ['GET', TOO_LARGE],
      ],
    ],
    [
      'client-query-buffer-limit',
      'a command',
      '1gb',
      [
        ['GET', 'k'],
        ['SET', 'k', TOO_LARGE],
      ],
    ],
  ])('%s is passed by %s', async (setting, _what, before, commands) => {
    await configure(setting, '1mb', before);
    const [sender, ...others] = await clients(4);
    const errors = await errorsBeside(others, ['INCR', 'n'], async () => {
      for (let i = 0; i < 5; i++) {
        const replies = await sender.pipeline(commands);
        expect(replies.map((reply) => reply instanceof RespError)).toEqual(
          commands.map((_, at) => at === commands.length - 1),
        );
      }
    });
    expect(errors).toEqual([]);
  });

  test('a reply that passes the output limit fails no read of another client', async () => {
    await configure('client-output-buffer-limit', 'normal 1mb 0 0', 'normal 0 0 0');
    await redis('RPUSH', 'large', ...Array(2000).fill('v'.repeat(1000)));
    const [sender, ...others] = await clients(4);
    const fails = () =>
      expect(sender.call('LRANGE', 'large', 0, -1).then(() => 'a reply')).rejects.toThrow(
        'lost the connection',
      );
    expect(await errorsBeside(others, ['GET', 'k'], fails)).toEqual([]);
    // The proxy has isolated the sender by now, so other clients' writes are safe as well.
    expect(await errorsBeside(others, ['INCR', 'n'], fails)).toEqual([]);
  });

  test('the push of DEBUG PROTOCOL goes to the client that asked for it', async () => {
    const [sender, other] = await clients(2);
    await Promise.all([sender.call('HELLO', '3'), other.call('HELLO', '3')]);
    const errors = await errorsBeside([other], ['INCR', 'n'], async () => {
      for (let i = 0; i < 10; i++) {
        sender.send(['DEBUG', 'PROTOCOL', 'push']);
        expect(await sender.read()).toEqual(new Push(['server-cpu-usage', 42]));
        expect(await sender.read()).toBe('Some real reply following the push reply');
      }
    });
    expect(errors).toEqual([]);
    expect(await other.call('ECHO', 'mine')).toBe('mine');
  });

  test('a script that returns the text of a refusal does not cut short the next one', async () => {
    const [sender, other] = await clients(2);
    // Writes are paused, so the second script waits behind the first for longer than an old master is given.
    await sender.call('EVAL', 'return 0', '0');
    await redis('CLIENT', 'PAUSE', 2300, 'WRITE');
    const refusal = "READONLY You can't write against a read only replica.";
    sender.send(['EVAL_RO', `return redis.error_reply("${refusal}")`, '0']);
    expect(await other.call('EVAL', 'return 1', '0')).toBe(1);
    expect(await sender.read()).toEqual(new RespError(refusal));
  });
});

describe('backend-timeout', () => {
  const TIMEOUT = ['--backend-timeout', '400ms'];
  const pauseWrites = () => redis('CLIENT', 'PAUSE', 30_000, 'WRITE');

  test('fails a command that has no reply, and gives the late reply to no one', async () => {
    const [writer, other] = await clients(2, TIMEOUT);
    await other.call('SET', 'k', 'v');
    await pauseWrites();
    await expect(writer.call('INCR', 'n')).rejects.toThrow(
      /^ERR timed out: bucket 'bucket-1' did not answer within backend-timeout \(400 ms\); the outcome of the command is unknown$/,
    );
    await expect(other.call('INCR', 'other')).rejects.toThrow(/^ERR timed out.*the command had no effect$/);
    await redis('CLIENT', 'UNPAUSE');
    expect(
      await other.pipeline([
        ['GET', 'k'],
        ['GET', 'other'],
      ]),
    ).toEqual(['v', null]);
    expect(await writer.call('GET', 'n')).toBe('1');
  });

  test.each([
    ['that arrives whole', []],
    ['on a connection of its own', [['WATCH', 'w']]],
  ])('fails a transaction %s', async (_how, before) => {
    const [client] = await clients(1, TIMEOUT);
    await client.pipeline(before);
    await pauseWrites();
    const replies = await client.pipeline([['MULTI'], ['INCR', 'n'], ['EXEC']]);
    expect(replies[2].message).toMatch(/^ERR timed out.*unknown$/);
    await redis('CLIENT', 'UNPAUSE');
    expect(await client.pipeline([['MULTI'], ['ECHO', 'next'], ['EXEC']])).toEqual([
      'OK',
      'QUEUED',
      ['next'],
    ]);
  });

  test('fails commands for a frozen master without waiting for failover-wait', async () => {
    const proxy = await deployment.proxy([...TIMEOUT, '--failover-wait', '60s']);
    const client = await proxy.connect();
    await client.call('SET', 'k', 'v');
    const master = await deployment.master(BUCKET);
    await master.freeze();
    try {
      await expect(client.call('GET', 'k')).rejects.toThrow(/^ERR timed out/);
      await until(() => proxy.logs.some(({ msg }) => msg === 'holding commands'));
      await expect(client.call('SET', 'k', 'w')).rejects.toThrow(/^ERR timed out.*no effect$/);
    } finally {
      await master.thaw();
    }
    expect(await until(() => client.call('GET', 'k'))).toBe('v');
  });

  test('leaves blocking commands alone', async () => {
    const [popper, reader, waiter] = await clients(3, TIMEOUT);
    await waiter.call('SET', 'k', 'v');
    const replies = [
      popper.call('BLPOP', 'q', '0.9'),
      reader.call('XREAD', 'BLOCK', '900', 'STREAMS', 's', '$'),
      waiter.call('WAIT', '1', '900'),
    ];
    expect(await Promise.all(replies)).toEqual([null, null, 0]);
  });
});
