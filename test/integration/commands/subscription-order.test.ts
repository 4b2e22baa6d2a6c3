import { describe, expect, test } from 'vitest';
import { commands, range } from '../../support/commands.js';
import { deploy, sharedDeployment } from '../../support/fixtures.js';
import { until } from '../../support/poll.js';

const ROUNDS = 15;
let lastName = 0;
const newName = () => `channel-${++lastName}`;

/**
 * Returns a function that counts a channel's subscribers on the buckets themselves. Its connections are opened in
 * advance, so that it asks without delay.
 */
async function counter(deployment, buckets = deployment.buckets) {
  const masters = await Promise.all(buckets.map((name) => deployment.master(name)));
  const clients = await Promise.all(masters.map(({ address }) => deployment.connect(address)));
  return async (kind, name) => {
    const question = { S: ['SHARDNUMSUB', name], P: ['NUMPAT'], '': ['NUMSUB', name] }[kind];
    const replies = await Promise.all(clients.map((client) => client.call('PUBSUB', ...question)));
    return replies.reduce((sum, reply) => sum + (kind === 'P' ? reply : reply[1]), 0);
  };
}

/** Connects, and waits until the proxy reads from the connection. */
async function connect(proxy, protocol = 2) {
  const client = await proxy.connect();
  await client.call('HELLO', protocol);
  return client;
}

describe.each(['single', 'multi', 'cluster'])('in %s mode', (mode) => {
  const deployment = sharedDeployment(mode);

  async function start(flags = []) {
    const proxy = await deployment.proxy(flags);
    const other = await connect(proxy);
    await other.call('SET', 'k', 'v');
    return { proxy, other, count: await counter(deployment), everywhere: deployment.buckets.length };
  }

  test.each([2, 3].flatMap((protocol) => ['', 'P', 'S'].map((kind) => [kind, protocol])))(
    'pipelined %sSUBSCRIBE and its opposite in RESP%i are in effect when a later command is answered',
    async (kind, protocol) => {
      const { proxy, other, count, everywhere } = await start();
      const subscriber = await connect(proxy, protocol);
      const [on, off] = [`${kind}SUBSCRIBE`, `${kind}UNSUBSCRIBE`];
      for (const _ of range(ROUNDS)) {
        const name = newName();
        subscriber.send([on, 'x'], [off, 'x'], [on, name]);
        await other.call('GET', 'k');
        expect(await count(kind, name)).toBe(kind === 'S' && mode === 'cluster' ? 1 : everywhere);
        subscriber.send([on, 'x'], [off, 'x'], [off, name]);
        await other.call('GET', 'k');
        expect(await count(kind, name)).toBe(0);
      }
    },
  );

  test('a message is heard that is published through another proxy after the reply', async () => {
    const { proxy, other } = await start();
    const [subscriber, publisher] = [await connect(proxy), await connect(await deployment.proxy())];
    await subscriber.call('SUBSCRIBE', 'first');
    for (const _ of range(ROUNDS)) {
      const name = newName();
      const confirmed = subscriber.pipeline(commands(`SUBSCRIBE x; UNSUBSCRIBE x; SUBSCRIBE ${name}`));
      await other.call('GET', 'k');
      await publisher.call('PUBLISH', name, 'hello');
      await confirmed;
      expect(await subscriber.read(5000)).toEqual(['message', name, 'hello']);
    }
  });

  test('a PUBLISH that comes just after a first subscription is heard', async () => {
    const { proxy, other } = await start();
    for (const _ of range(ROUNDS)) {
      const [subscriber, name] = [await connect(proxy), newName()];
      const confirmed = subscriber.call('SUBSCRIBE', name);
      await other.call('PUBLISH', name, 'hello');
      await confirmed;
      expect(await subscriber.read(5000)).toEqual(['message', name, 'hello']);
    }
  });

  test.each([
    ['its handshake', (name) => commands(`HELLO 3; CLIENT SETNAME a; SELECT 0; subscribe ${name}`)],
    ['many reads', (name) => [...range(200).map(() => ['GET', 'k']), ['Subscribe', name]]],
    ['MULTI', (name) => commands(`MULTI; SUBSCRIBE ${name}; PING; EXEC`)],
  ])('a subscription behind %s is waited for', async (_what, pipeline) => {
    const { proxy, other, count, everywhere } = await start();
    for (const _ of range(5)) {
      const [subscriber, name] = [await connect(proxy), newName()];
      subscriber.send(...pipeline(name));
      await other.call('CLIENT', 'ID');
      expect(await count('', name)).toBe(everywhere);
    }
  });

  test("a subscription is not confirmed before another client's earlier one is in effect", async () => {
    const { proxy, count, everywhere } = await start();
    const [first, second, name] = [await connect(proxy), await connect(proxy), newName()];
    first.send(...range(20).map((i) => ['SUBSCRIBE', `x${i}`]), ['SUBSCRIBE', name]);
    await second.call('SUBSCRIBE', 'y');
    expect(await count('', name)).toBe(everywhere);
  });

  test('clients that mix subscriptions and writes all get their replies in order', async () => {
    const { proxy } = await start();
    const work = async (i) => {
      const [client, key] = [await connect(proxy, 3), newName()];
      const replies = range(30).map(() =>
        client.pipeline(commands(`INCR ${key}; SUBSCRIBE c${i}; UNSUBSCRIBE c${i}`)),
      );
      expect((await Promise.all(replies)).map(([n]) => n)).toEqual(range(30).map((n) => n + 1));
    };
    await Promise.all(range(10).map(work));
  });
});

describe('other clients are not held up', () => {
  const TURNS = 20;

  async function start() {
    const deployment = await deploy('multi');
    await deployment.place('k', 'bucket-1');
    await deployment.place('lost', 'bucket-3');
    const proxy = await deployment.proxy();
    const other = await connect(proxy);
    await other.call('MSET', 'k', 'v', 'lost', 'v');
    const subscribers = await Promise.all(range(TURNS).map(() => connect(proxy)));

    /** Waiting out each subscriber in turn would take four seconds. */
    const expectPrompt = async (text) => {
      const startedAt = performance.now();
      for (const subscriber of subscribers) {
        subscriber.send(...commands(text));
        expect(await other.call('GET', 'k')).toBe('v');
      }
      expect(performance.now() - startedAt).toBeLessThan(2000);
    };
    const expectOrder = async (count, buckets) => {
      const [subscriber, name] = [await connect(proxy), newName()];
      subscriber.send(...range(20).map((i) => ['SUBSCRIBE', `x${i}`]), ['SUBSCRIBE', name]);
      await other.call('GET', 'k');
      expect(await count('', name)).toBe(buckets);
    };
    return { deployment, proxy, other, subscribers, expectPrompt, expectOrder };
  }

  test('by a frozen bucket, and the order holds again when it thaws', async () => {
    const { deployment, subscribers, expectPrompt, expectOrder } = await start();
    const master = await deployment.master('bucket-3');
    await master.freeze();
    await expectPrompt('SUBSCRIBE c').finally(() => master.thaw());
    for (const subscriber of subscribers) expect(await subscriber.read()).toEqual(['subscribe', 'c', 1]);
    await expectOrder(await counter(deployment), 3);
  });

  test('by a bucket that is down, and the order holds on the others', async () => {
    const { deployment, proxy, expectPrompt, expectOrder } = await start();
    const count = await counter(deployment, deployment.buckets.slice(0, 2));
    await (await deployment.master('bucket-3')).kill();
    await (await connect(proxy)).call('SUBSCRIBE', 'noticed');
    await expectPrompt('GET lost; SUBSCRIBE c');
    await expectOrder(count, 2);
  });

  test.each(['BLPOP empty 0', 'SET k v; WAIT 1 0'])('by a subscriber behind %s', async (text) => {
    const { deployment, expectPrompt, expectOrder } = await start();
    await expectPrompt(`${text}; SUBSCRIBE c`);
    await expectOrder(await counter(deployment), 3);
  });

  test('by a flood of subscriptions', async () => {
    const { other, subscribers } = await start();
    const [flooder] = subscribers;
    flooder.send(...range(20_000).map((i) => ['SUBSCRIBE', i]));
    await flooder.read();
    for (const _ of range(TURNS)) await other.call('GET', 'k');
    expect(flooder.unread).toBeLessThan(15_000);
  });

  test('by a subscriber that does not read', async () => {
    const { deployment, other, subscribers, expectOrder } = await start();
    const [nonReader] = subscribers;
    await other.call('SET', 'big', 'x'.repeat(1 << 20));
    nonReader.socket.pause();
    nonReader.send(...range(100).map(() => ['GET', 'big']), ['SUBSCRIBE', 'c']);
    await until(async () => /omem=\d{8}/.test(await other.call('CLIENT', 'LIST')));
    const count = await counter(deployment);
    await until(() => expectOrder(count, 3).then(() => true));
    expect(await count('', 'c')).toBe(0);
  });
});
