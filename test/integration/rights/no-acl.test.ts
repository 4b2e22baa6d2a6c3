import { setTimeout as sleep } from 'node:timers/promises';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { RightsChecker } from '../../../src/session/rights/rights-checker.js';
import type { Deployment } from '../../support/deployment.js';
import { deploy } from '../../support/fixtures.js';
import { until } from '../../support/poll.js';
import { codes, uniqueName } from '../../support/users.js';

let deployment: Deployment;
afterEach(() => vi.restoreAllMocks());

/** New keys, and commands that are split among the buckets. */
function missesAndSplits() {
  const keys = Array.from({ length: 20 }, () => uniqueName('key'));
  return [
    ['SET', uniqueName('key'), 'v'],
    ['MSET', ...keys.flatMap((key) => [key, 'v'])],
    ['MGET', ...keys],
    ['DEL', ...keys],
    ['MULTI'],
    ['INCR', uniqueName('key')],
    ['EXEC'],
  ];
}

/** The questions about rights that these commands had to wait for. */
async function questionsAsked(client) {
  const ask = vi.spyOn(RightsChecker.prototype, 'ask');
  ask.mockClear();
  await client.pipeline(missesAndSplits());
  return ask.mock.calls.length;
}

test.each([
  ['multi', undefined],
  ['multi', 'secret'],
  ['cluster', undefined],
])('with no ACLs, a client that is seldom active waits for no check (%s, %s)', async (mode, password) => {
  deployment = await deploy(mode, { redisPassword: password });
  const client = await (await deployment.proxy(password ? ['--redis-password', password] : [])).connect();
  if (password) await client.call('AUTH', password);
  // The proxy's knowledge may be too old after a stall of the machine, and so there are several tries.
  await until(async () => {
    await sleep(800);
    return (await questionsAsked(client)) === 0;
  });
});

describe('once the default user loses a right', () => {
  async function start() {
    deployment = await deploy('multi');
    const client = await (await deployment.proxy()).connect();
    await until(async () => (await questionsAsked(client)) === 0);
    return client;
  }

  async function expectNoEffect(client) {
    const key = uniqueName('new');
    expect(codes(await client.pipeline([['LPUSH', key, 'v']]))).toEqual(['NOPERM']);
    expect(await deployment.direct('locator', 'GET', `loc:${key}`)).toBeNull();
  }

  test('through the proxy, the next command is checked', async () => {
    const client = await start();
    await client.call('ACL', 'SETUSER', 'default', '-lpush');
    await expectNoEffect(client);
  });

  test.each([[['-lpush']], [['resetkeys', '~key:*']], [['-lpush', '-acl']]])(
    'in Redis itself, the proxy finds out (%j)',
    async (rules) => {
      const client = await start();
      for (const bucket of deployment.buckets)
        await deployment.direct(bucket, 'ACL', 'SETUSER', 'default', ...rules);
      await until(async () => (await questionsAsked(client)) > 0);
      await expectNoEffect(client);
    },
  );
});
