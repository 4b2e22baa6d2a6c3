import { describe, expect, test } from 'vitest';
import { commands, failure, framesAfter, itemsOf, MODES, PROTOCOLS, range } from '../../support/commands.js';
import { compareWithRedis } from '../../support/compare.js';
import { sharedDeployment } from '../../support/fixtures.js';
import { spreadKeys } from '../../support/locator.js';
import { until } from '../../support/poll.js';
import { Push } from '../../support/resp.js';
import { untilBlocked } from '../../support/server-state.js';

const heard = async (client, count) =>
  (await Promise.all(range(count).map(() => client.read()))).map(itemsOf);

describe.each(MODES)('in %s mode', (mode) => {
  const deployment = sharedDeployment(mode, { proxyPerTest: true });
  const { connectPlain, expectAsRedis } = compareWithRedis(deployment);

  describe.each(PROTOCOLS)('with RESP%i', (protocol) => {
    test('blocking commands wait for a write, delay no other client, and answer as Redis does', async () => {
      const waits =
        commands(`BLPOP a 0; BRPOP x{b} b 0; BLMOVE c new LEFT LEFT 0; BRPOPLPUSH d d2 0; BLMPOP 0 1 e LEFT
        BZPOPMIN f 0; BZMPOP 0 1 g MAX; XREAD BLOCK 0 STREAMS h $; XREADGROUP GROUP g c BLOCK 0 STREAMS i >`);
      const writes = commands(`RPUSH a 1; RPUSH b 1; RPUSH c 1; RPUSH d 1; RPUSH e 1; ZADD f 1.5 m; ZADD g 2 m
        XADD h 2-1 f v; XADD i 1-1 f v`);
      const run = async (connect) => {
        const writer = await connect();
        await writer.pipeline(commands('XADD h 1-1 old v; XGROUP CREATE i g $ MKSTREAM'));
        const waiters = await Promise.all(waits.map(connect));
        for (const [i, waiter] of waiters.entries()) waiter.send(waits[i], ['ECHO', 'after']);
        await until(async () =>
          (await writer.call('INFO', 'clients')).includes(`\nblocked_clients:${waits.length}\r`),
        );
        await writer.pipeline(writes);
        return Promise.all(
          waiters.map(async (waiter) => [`${(await waiter.frame()).raw}`, await waiter.read()]),
        );
      };
      expect(await run(() => deployment.newClient(protocol))).toEqual(
        await run(() => connectPlain(protocol)),
      );
    });

    test('blocking commands time out and fail as in Redis', () =>
      expectAsRedis(
        protocol,
        `BLPOP k 0.01; BLPOP k -1; BLPOP k x; XREAD BLOCK 0 STREAMS k; SET k v; BLPOP k 0
        XREAD BLOCK 0 STREAMS k $; WAIT 0 0; WAIT x 0`,
      ));

    test('CLIENT UNBLOCK ends a wait', async () => {
      const [waiter, admin] = [await deployment.newClient(protocol), await deployment.newClient()];
      const id = await waiter.call('CLIENT', 'ID');
      for (const [how, reply] of [
        ['TIMEOUT', null],
        ['ERROR', failure(/^UNBLOCKED/)],
      ]) {
        waiter.send(['BLPOP', 'q', 0]);
        await untilBlocked(deployment, 1);
        expect(await admin.call('CLIENT', 'UNBLOCK', id, how)).toBe(1);
        expect(await waiter.read()).toEqual(reply);
      }
      expect(await admin.call('CLIENT', 'UNBLOCK', id)).toBe(0);
    });

    test('subscribing is confirmed, and limits the client, as in Redis', async () => {
      const script =
        commands(`UNSUBSCRIBE; SUBSCRIBE a b a; PSUBSCRIBE p*; SSUBSCRIBE s; PING; PING x; GET k; UNSUBSCRIBE b no
        UNSUBSCRIBE; SUNSUBSCRIBE; PUNSUBSCRIBE; PUNSUBSCRIBE; GET k; SUBSCRIBE a; RESET; PUBLISH a x`);
      expect(await framesAfter(await deployment.newClient(protocol), script)).toEqual(
        await framesAfter(await connectPlain(protocol), script),
      );
    });

    test('a subscriber hears each message once, wherever it was published', async () => {
      await spreadKeys(deployment, 'a', 'b', 'c');
      const subscriber = await deployment.newClient(protocol);
      await subscriber.pipeline(commands('SUBSCRIBE news; PSUBSCRIBE p*; SSUBSCRIBE shard'));
      const publisher = await deployment.newClient(2, await deployment.proxy());
      const cases = [
        [commands('PUBLISH news 1'), ['message', 'news', '1']],
        [commands('PUBLISH px 2'), ['pmessage', 'p*', 'px', '2']],
        [commands('SPUBLISH shard 3'), ['smessage', 'shard', '3']],
        [[['EVAL', "return redis.call('PUBLISH', 'news', 4)", 1, 'b']], ['message', 'news', '4']],
        [commands('MULTI; SET c 1; PUBLISH news 5; EXEC'), ['message', 'news', '5']],
      ];
      for (const [publish, message] of cases) {
        expect((await publisher.pipeline(publish)).flat().at(-1)).toBe(1);
        expect(await subscriber.read()).toEqual(protocol === 3 ? new Push(message) : message);
      }
      expect(
        await publisher.pipeline(
          commands('PUBSUB NUMSUB news; PUBSUB CHANNELS n*; PUBSUB NUMPAT; PUBSUB SHARDCHANNELS'),
        ),
      ).toEqual([['news', 1], ['news'], 1, ['shard']]);
      expect(itemsOf(await subscriber.call('UNSUBSCRIBE'))).toEqual(['unsubscribe', 'news', 1]);
    });

    test('invalidations are redirected to a subscriber', async () => {
      const [listener, reader, writer] = [
        await deployment.newClient(),
        await deployment.newClient(protocol),
        await deployment.newClient(),
      ];
      const [id] = await listener.pipeline(commands('CLIENT ID; SUBSCRIBE __redis__:invalidate'));
      expect(
        await reader.pipeline(commands(`CLIENT TRACKING on REDIRECT ${id}; CLIENT GETREDIR; GET k`)),
      ).toEqual(['OK', id, null]);
      await writer.call('SET', 'k', 1);
      expect(await listener.read()).toEqual(['message', '__redis__:invalidate', ['k']]);
    });

    test('the tracking commands answer as in Redis', () =>
      expectAsRedis(
        protocol,
        `CLIENT TRACKINGINFO; CLIENT CACHING yes; CLIENT TRACKING on PREFIX a; CLIENT TRACKING x
        CLIENT TRACKING on REDIRECT 99999; CLIENT TRACKING on OPTIN; CLIENT CACHING no; CLIENT CACHING yes; CLIENT TRACKINGINFO
        CLIENT TRACKING on BCAST; CLIENT TRACKING off; CLIENT TRACKING on BCAST PREFIX b PREFIX a; CLIENT TRACKINGINFO
        CLIENT GETREDIR; CLIENT TRACKING off`,
      ));
  });

  test('a blocked client that leaves takes no element, and what it sent next is not run', async () => {
    const [leaver, other] = [await deployment.newClient(), await deployment.newClient()];
    leaver.send(...commands('BRPOP q 0; SET after 1'));
    await untilBlocked(deployment, 1);
    leaver.close();
    await untilBlocked(deployment, 0);
    expect(await other.pipeline(commands('LPUSH q j; LRANGE q 0 -1; EXISTS after'))).toEqual([1, ['j'], 0]);
  });

  test('a pipeline of messages keeps its order among other commands', async () => {
    await spreadKeys(deployment, 'a', 'b');
    const subscriber = await deployment.newClient();
    await subscriber.call('SUBSCRIBE', 'c');
    await (await deployment.newClient()).pipeline(
      range(300).flatMap((i) => [['PUBLISH', 'c', i], ...(i % 10 ? [] : [['SET', 'b', i]])]),
    );
    expect((await heard(subscriber, 300)).map((message) => Number(message[2]))).toEqual(range(300));
  });

  test('keyspace notifications come from every bucket, and end with the subscriber', async () => {
    await spreadKeys(deployment, 'a', 'b', 'c');
    const [subscriber, writer] = [await deployment.newClient(), await deployment.newClient()];
    await subscriber.call('SUBSCRIBE', '__keyevent@0__:set');
    await writer.pipeline(commands('CONFIG SET notify-keyspace-events E$; MSET a 1 b 1 c 1'));
    await writer.call('CONFIG', 'SET', 'notify-keyspace-events', '');
    expect((await heard(subscriber, 3)).map((message) => message[2]).sort()).toEqual(['a', 'b', 'c']);
    subscriber.close();
    await until(async () => (await writer.call('PUBSUB', 'CHANNELS', '__key*')).length === 0);
  });

  test('a tracking client is told of changes to what it read, and no other client is', async () => {
    await spreadKeys(deployment, 'a', 'b', 'c');
    const [reader, other] = [await deployment.newClient(3), await deployment.newClient(3)];
    await reader.pipeline(commands('CLIENT TRACKING on; MGET a b; MULTI; GET c; EXEC; GET new'));
    for (const key of ['a', 'b', 'c', 'new']) {
      expect(await other.call('SET', key, 1)).toBe('OK');
      expect(await reader.read()).toEqual(new Push(['invalidate', [key]]));
    }
    expect(await framesAfter(other, [])).toEqual([]);
  });

  test('an invalidation reaches a blocked client, and never overtakes the reply that it follows', async () => {
    const [reader, writer] = [await deployment.newClient(3), await deployment.newClient()];
    await reader.pipeline(commands('CLIENT TRACKING on; GET k; LLEN to{q}'));
    reader.send(['BLMOVE', 'q', 'to{q}', 'LEFT', 'LEFT', 0]);
    await untilBlocked(deployment, 1);
    await writer.call('SET', 'k', 1);
    expect(await reader.read()).toEqual(new Push(['invalidate', ['k']]));
    await writer.call('RPUSH', 'q', 'job');
    expect(await heard(reader, 2)).toEqual(['job', ['invalidate', ['to{q}']]]);
  });

  test('reads in a transaction are not left untracked when it also sets tracking up', async () => {
    const [reader, writer] = [await deployment.newClient(3), await deployment.newClient()];
    await reader.pipeline(commands('MULTI; CLIENT TRACKING on OPTIN; GET k; EXEC'));
    expect(await reader.read()).toEqual(new Push(['invalidate', null]));
    expect((await reader.pipeline(commands('MULTI; CLIENT CACHING yes; GET k; EXEC'))).at(-1)).toEqual([
      'OK',
      null,
    ]);
    await writer.call('SET', 'k', 1);
    expect(await reader.read()).toEqual(new Push(['invalidate', ['k']]));
  });

  test('CLIENT CACHING covers one command, and BCAST covers a prefix', async () => {
    const [chooser, listener, writer] = [
      await deployment.newClient(3),
      await deployment.newClient(3),
      await deployment.newClient(),
    ];
    await chooser.pipeline(
      commands('CLIENT TRACKING on OPTIN; GET a{t}; CLIENT CACHING yes; GET b{t}; GET c{t}'),
    );
    await listener.call('CLIENT', 'TRACKING', 'on', 'BCAST', 'PREFIX', 'c');
    await writer.pipeline(commands('SET a{t} 1; SET c{t} 1; SET b{t} 1'));
    expect(await chooser.read()).toEqual(new Push(['invalidate', ['b{t}']]));
    expect(await listener.read()).toEqual(new Push(['invalidate', ['c{t}']]));
  });
});
