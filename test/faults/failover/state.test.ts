import { beforeAll, describe, expect, test } from 'vitest';
import {
  BUCKET,
  FAILOVERS,
  LONG_FAILOVER_WAIT,
  MANUAL_FAILOVER,
  replicated,
} from '../../support/failover.js';
import { sharedDeployment } from '../../support/fixtures.js';
import { until } from '../../support/poll.js';
import { Push } from '../../support/resp.js';

const blockedOn = (node, count) =>
  until(async () => Number((await node.info('clients')).blocked_clients) === count, {
    what: `${count} blocked clients`,
  });

/** Each entry sets up some client state and returns a check for it, so that all entries can share one failover. */
const STATES = {
  async 'subscriptions deliver, with no second confirmation'({ connect }) {
    const [subscriber, publisher] = [await connect(), await connect()];
    await subscriber.pipeline([
      ['SUBSCRIBE', 'news'],
      ['PSUBSCRIBE', 'p.*'],
    ]);
    return async () => {
      await until(() => publisher.call('PUBLISH', 'news', 'x'));
      await until(() => publisher.call('PUBLISH', 'p.1', 'y'));
      expect(await subscriber.read()).toEqual(['message', 'news', 'x']);
      expect(await subscriber.read()).toEqual(['pmessage', 'p.*', 'p.1', 'y']);
    };
  },

  async 'BRPOP and XREAD go on waiting, for the time that is left'({ connect, deployment }) {
    const [popper, reader, writer] = [await connect(), await connect(), await connect()];
    await writer.call('XADD', 'stream', '1-1', 'old', 'entry');
    popper.send(['BRPOP', 'queue', '300']);
    reader.send(['XREAD', 'BLOCK', '0', 'STREAMS', 'stream', '$']);
    const [old, replica] = deployment.nodes(BUCKET);
    await blockedOn(old, 2);
    await replica.call('CONFIG', 'SET', 'slowlog-log-slower-than', 0, 'slowlog-max-len', 10_000);
    return async () => {
      await writer.call('XADD', 'stream', '2-1', 'new', 'entry');
      expect(await reader.read()).toEqual([['stream', [['2-1', ['new', 'entry']]]]]);
      await blockedOn(replica, 1);
      await writer.call('LPUSH', 'queue', 'job');
      expect(await popper.read()).toEqual(['queue', 'job']);
      const commands = (await replica.call('SLOWLOG', 'GET', 10_000)).map((entry) => entry[3]);
      const timeout = Number(commands.find(([name]) => name === 'BRPOP')[2]);
      expect(timeout).toBeGreaterThan(200);
      expect(timeout).toBeLessThan(300);
    };
  },

  async 'a loaded script runs, and an unknown one gives NOSCRIPT'({ connect }) {
    const client = await connect();
    const sha = await client.call('SCRIPT', 'LOAD', 'return 42');
    return async () => {
      expect(await client.call('EVALSHA', sha, 0)).toBe(42);
      await expect(client.call('EVALSHA', '0'.repeat(40), 0)).rejects.toThrow(/^NOSCRIPT/);
    };
  },

  async 'a transaction whose WATCH was lost aborts, and the next commits'({ connect }) {
    const client = await connect();
    await client.call('WATCH', 'watched');
    const transaction = [['MULTI'], ['INCR', 'watched'], ['EXEC']];
    return async () => {
      expect(await client.pipeline(transaction)).toEqual(['OK', 'QUEUED', null]);
      expect(await client.pipeline([['WATCH', 'watched'], ...transaction])).toEqual([
        'OK',
        'OK',
        'QUEUED',
        [1],
      ]);
    };
  },

  async 'an open transaction with no WATCH commits once'({ connect }) {
    const client = await connect();
    await client.pipeline([['MULTI'], ['INCR', 'open']]);
    return async () =>
      expect(await client.pipeline([['INCR', 'open'], ['EXEC']])).toEqual(['QUEUED', [1, 2]]);
  },

  async 'a tracking client is told to drop its cache, and is tracked again'({ connect }) {
    const [client, writer] = [await connect(), await connect()];
    await client.pipeline([
      ['HELLO', 3],
      ['CLIENT', 'TRACKING', 'ON'],
      ['GET', 'cached'],
    ]);
    return async () => {
      expect(await client.read()).toEqual(new Push(['invalidate', null]));
      expect(await client.call('GET', 'cached')).toBeNull();
      await writer.call('SET', 'cached', 'new');
      expect(await client.read()).toEqual(new Push(['invalidate', ['cached']]));
    };
  },

  async 'the database and the protocol stay'({ connect }) {
    const client = await connect();
    await client.pipeline([
      ['HELLO', 3],
      ['SELECT', 5],
      ['HSET', 'hash', 'a', '1'],
    ]);
    return async () => expect(await client.call('HGETALL', 'hash')).toEqual(new Map([['a', '1']]));
  },

  async 'a SCAN in progress misses no key'({ connect }) {
    const client = await connect();
    const keys = Array.from({ length: 500 }, (_, i) => `scan:${i}`);
    await client.call('MSET', ...keys.flatMap((key) => [key, '']));
    const step = (from) => client.call('SCAN', from, 'MATCH', 'scan:*', 'COUNT', 250);
    let [cursor, seen] = await step(0);
    expect(cursor).not.toBe('0');
    return async () => {
      while (cursor !== '0') {
        const [next, more] = await step(cursor);
        [cursor, seen] = [next, [...seen, ...more]];
      }
      expect(new Set(seen)).toEqual(new Set(keys));
    };
  },

  async 'WAIT vouches for no write that went to the old master'({ connect, deployment }) {
    const client = await connect();
    await client.call('SET', 'waited', 'old');
    return async () => {
      await deployment.node(BUCKET).restart();
      await deployment.topology.settled(BUCKET);
      expect(await client.call('WAIT', 1, 20_000)).toBe(0);
      expect(
        await client.pipeline([
          ['SET', 'waited', 'new'],
          ['WAIT', 1, 20_000],
        ]),
      ).toEqual(['OK', 1]);
    };
  },
};

describe.each(Object.keys(FAILOVERS))("clients' state after %s", (name) => {
  const deployment = sharedDeployment('single', {
    replicas: 1,
    ...(name === 'a planned failover' && MANUAL_FAILOVER),
  });
  const checks = {};
  beforeAll(async () => {
    const { connect } = await deployment.proxy(LONG_FAILOVER_WAIT);
    for (const [claim, setUp] of Object.entries(STATES)) checks[claim] = await setUp({ deployment, connect });
    await replicated(deployment);
    await FAILOVERS[name](deployment);
  });

  test.each(Object.keys(STATES))('%s', (claim) => checks[claim]());
});
