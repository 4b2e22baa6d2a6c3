import { describe, expect, test } from 'vitest';
import { sharedDeployment } from '../../support/fixtures.js';
import { until } from '../../support/poll.js';
import { encode, RespError } from '../../support/resp.js';

const MB = 1024 * 1024;

const deployment = sharedDeployment('single');

/** Every reply up to the close. */
async function repliesTo(client, input) {
  client.socket.write(input);
  await client.closed;
  return Promise.all(Array.from({ length: client.unread }, () => client.read()));
}

const closings = ({ logs }) =>
  logs.filter(({ msg }) => msg === 'closing a client').map(({ reason }) => reason);

describe('a limit on one command', () => {
  test.each([
    [
      'max-argument-size',
      '100',
      encode(['ECHO', 'x'.repeat(100)]),
      '*2\r\n$4\r\nECHO\r\n$101\r\n',
      'invalid bulk length (max-argument-size is 100)',
    ],
    [
      'max-arguments',
      '3',
      encode(['MGET', 'a', 'b']),
      '*4\r\n',
      'invalid multibulk length (max-arguments is 3)',
    ],
    ['max-inline-length', '100', `ECHO ${'x'.repeat(95)}\n`, 'x'.repeat(101), 'too big inline request'],
  ])(
    '%s lets the largest through, and refuses the next from its start',
    async (setting, value, largest, next, problem) => {
      const client = await (await deployment.proxy([`--${setting}`, value])).connect();
      client.socket.write(largest);
      expect(await client.read()).not.toBeInstanceOf(RespError);
      expect(await repliesTo(client, next)).toEqual([new RespError(`ERR Protocol error: ${problem}`)]);
    },
  );

  test('the refusal reaches a client that is still sending the argument', async () => {
    const client = await (await deployment.proxy(['--max-argument-size', '1mb'])).connect();
    await expect(client.call('SET', 'k', Buffer.alloc(8 * MB))).rejects.toThrow(/max-argument-size/);
  });
});

describe('malformed input', () => {
  test.each([
    ['a count that is no number', '*x\r\n'],
    ['a count past 32 bits', '*99999999999\r\n'],
    ['a negative length', '*1\r\n$-1\r\n'],
    ['a length that is no number', '*1\r\n$1x\r\n'],
    ['an argument of another type', '*1\r\n:1\r\n'],
    ['an open quote', 'GET "a\r\n'],
    ['a line with no end', 'x'.repeat(70_000)],
    ['a count with no end', `*${'1'.repeat(70_000)}`],
  ])("%s gets Redis's error, after the earlier replies, and closes only its connection", async (_, input) => {
    const proxy = await deployment.proxy();
    const [client, bystander] = [await proxy.connect(), await proxy.connect()];
    const direct = await deployment.connect((await deployment.master('bucket-1')).address);
    await bystander.call('PING');

    const [error] = await repliesTo(direct, input);
    expect(error.message).toMatch(/^ERR Protocol error/);
    expect(await repliesTo(client, `ECHO first\r\n${input}`)).toEqual(['first', error]);
    expect(await bystander.call('ECHO', 'mine')).toBe('mine');
  });

  test('the body of an HTTP request is not run', async () => {
    const client = await (await deployment.proxy()).connect();
    expect(await repliesTo(client, 'POST / HTTP/1.1\r\nHost: localhost\r\n\r\nSET posted 1\r\n')).toEqual([]);
    expect(await deployment.direct('bucket-1', 'EXISTS', 'posted')).toBe(0);
  });

  test('half a command from a client that leaves reaches no one', async () => {
    const proxy = await deployment.proxy();
    const client = await proxy.connect();
    client.socket.end('*3\r\n$3\r\nSET\r\n$4\r\nhalf\r\n$100\r\nabc');
    await client.closed;
    expect(await (await proxy.connect()).call('GET', 'half')).toBeNull();
  });
});

test('past max-clients a client is told so, until another leaves', async () => {
  const proxy = await deployment.proxy(['--max-clients', '2']);
  const [first, second] = [await proxy.connect(), await proxy.connect()];
  await Promise.all([first.call('PING'), second.call('PING')]);
  expect(await repliesTo(await proxy.connect(), 'PING\r\n')).toEqual([
    new RespError('ERR max number of clients reached'),
  ]);

  first.close();
  await until(async () => (await proxy.connect()).call('PING'));
});

describe('max-client-buffer', () => {
  const flags = ['--max-client-buffer', '100kb'];
  const TOO_MUCH = new RespError(
    'ERR more than 102400 bytes of commands are waiting to run (max-client-buffer)',
  );
  const writes = (key, count) => Array(count).fill(['APPEND', key, 'x'.repeat(100)]);

  test('it ends a command that is larger', async () => {
    const client = await (await deployment.proxy(flags)).connect();
    expect(await repliesTo(client, encode(['SET', 'k', Buffer.alloc(MB)]))).toEqual([TOO_MUCH]);
  });

  test('it ends a transaction that is larger, and nothing of it runs', async () => {
    const client = await (await deployment.proxy(flags)).connect();
    const input = Buffer.concat([['MULTI'], ...writes('queued', 5000), ['EXEC']].map(encode));
    expect((await repliesTo(client, input)).at(-1)).toEqual(TOO_MUCH);
    expect(await deployment.direct('bucket-1', 'EXISTS', 'queued')).toBe(0);
  });

  test('it ends a client that piles commands up behind a blocked one', async () => {
    const client = await (await deployment.proxy(flags)).connect();
    client.send(['BLPOP', 'empty', 0]);
    await until(async () => /blocked_clients:1/.test(await deployment.direct('bucket-1', 'INFO', 'clients')));
    expect(await repliesTo(client, Buffer.concat(writes('piled', 5000).map(encode)))).toEqual([TOO_MUCH]);
    expect(await deployment.direct('bucket-1', 'EXISTS', 'piled')).toBe(0);
  });

  test('it does not end a long pipeline that is only ahead of Redis', async () => {
    const client = await (await deployment.proxy(flags)).connect();
    expect((await client.pipeline(writes('long', 20_000))).at(-1)).toBe(2_000_000);
  });

  test('it does not bound a reply', async () => {
    const client = await (await deployment.proxy(flags)).connect();
    await client.call('SETRANGE', 'wide', 8 * MB - 1, 'x');
    expect((await client.call('GET', 'wide')).length).toBe(8 * MB);
  });
});

test('past max-push-buffer a subscriber that does not read is closed, and one that reads gets all', async () => {
  const proxy = await deployment.proxy(['--max-push-buffer', '1mb']);
  const [nonReader, reader, publisher] = [
    await proxy.connect(),
    await proxy.connect(),
    await proxy.connect(),
  ];
  await Promise.all([nonReader.call('SUBSCRIBE', 'c'), reader.call('SUBSCRIBE', 'c')]);
  nonReader.socket.pause();

  await until(async () => {
    await publisher.call('PUBLISH', 'c', Buffer.alloc(MB / 2));
    expect((await reader.read())[2].length).toBe(MB / 2);
    return closings(proxy).length > 0;
  });
  expect(closings(proxy)).toEqual([expect.stringContaining('max-push-buffer')]);
  nonReader.socket.resume();
  await nonReader.closed;
  expect(await reader.call('PING')).toEqual(['pong', '']);
});

test('the reason for closing reaches a client that reads only once it has sent everything', async () => {
  const client = await (await deployment.proxy(['--max-total-buffer', '2mb'])).connect();
  client.socket.pause();
  // The command is larger than the kernel's buffers, so the proxy acts while the client is still sending.
  const command = encode(['SET', 'k', Buffer.alloc(32 * MB)]);
  expect(await new Promise((resolve) => client.socket.write(command, resolve))).toBeFalsy();
  client.socket.resume();
  expect((await client.read()).message).toMatch(/^ERR closing the connection.*max-total-buffer/);
  await client.closed;
});

test('past max-total-buffer the client that holds the most is closed, and the others go on', async () => {
  const proxy = await deployment.proxy(['--max-total-buffer', '4mb']);
  const [smallClient, largeClient] = [await proxy.connect(), await proxy.connect()];
  const command = encode(['APPEND', 'modest', Buffer.alloc(MB)]);
  smallClient.socket.write(command.subarray(0, -2));

  const [refusal] = await repliesTo(
    largeClient,
    encode(['SET', 'greedy', Buffer.alloc(6 * MB)]).subarray(0, 5 * MB),
  );
  expect(refusal.message).toMatch(/^ERR closing the connection.*max-total-buffer/);
  smallClient.socket.write('\r\n');
  expect(await smallClient.read()).toBe(MB);
});
