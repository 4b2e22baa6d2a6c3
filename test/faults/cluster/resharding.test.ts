import { expect, test } from 'vitest';
import { nodeId } from '../../../src/tools/dev/cluster.js';
import {
  beginSlotMove,
  moveSlot,
  ownerOf,
  reshard,
  scanFrom,
  slotOf,
  tagsIn,
} from '../../support/cluster.js';
import { commands, failure, itemsOf, range } from '../../support/commands.js';
import { sharedDeployment } from '../../support/fixtures.js';
import { countInSlots } from '../../support/load.js';
import { until } from '../../support/poll.js';

const deployment = sharedDeployment('cluster', { proxyPerTest: true });

const refusals = async (node, kind) =>
  Number(/\d+/.exec((await node.info('errorstats'))[`errorstat_${kind}`]) ?? 0);
const untilOneBlocked = (node) => until(async () => (await node.info('clients')).blocked_clients === '1');

test('redis-cli reshards under load with no error, and no write is lost, doubled or reordered', async () => {
  const [first, second] = await deployment.masters();
  const tags = tagsIn(0, 59, 12);
  // Filler keys make each slot's migration last long enough for the load to meet it half moved.
  await deployment.client.call(
    'MSET',
    ...tags.flatMap((tag) => range(100).flatMap((i) => [`${i}{${tag}}`, i])),
  );
  const asksBefore = await refusals(first, 'ASK');
  const load = await countInSlots(deployment.proxies[0], tags);
  // Whether the load meets a half moved slot is up to chance, so the slots move back and forth until it has.
  let asks = asksBefore;
  for (let trips = 0; trips < 10 && asks === asksBefore; trips++) {
    await reshard(first, second, 60);
    await reshard(second, first, 60);
    asks = await refusals(first, 'ASK');
  }
  expect(await load.stop()).toEqual([]);
  expect(asks).toBeGreaterThan(asksBefore);
  expect(await deployment.client.call('DBSIZE')).toBe(12 * 108);
});

test('in a half moved slot every kind of command finds its key', async () => {
  const { client } = deployment;
  await client.pipeline(commands('MSET here{h} 0 gone{h} 0 too{h} 0; RPUSH list{h} x'));
  const { migrate } = await beginSlotMove(deployment, 'h');
  await migrate('gone{h}', 'too{h}', 'list{h}');

  const singles = commands(
    'INCR gone{h}; INCR here{h}; INCR gone{h}; INCR new{h}; MGET gone{h} too{h}; BLPOP list{h} 1',
  );
  expect(await client.pipeline(singles)).toEqual([1, 1, 2, 1, ['2', '0'], ['list{h}', 'x']]);
  const transaction = commands('MULTI; INCR gone{h}; INCR too{h}; EXEC');
  expect(await client.pipeline(transaction)).toEqual(['OK', 'QUEUED', 'QUEUED', [3, 1]]);
  const inSteps = async (list) => {
    for (const command of list.slice(0, -1)) await client.call(...command);
    return client.call(...list.at(-1));
  };
  expect(await inSteps(transaction)).toEqual([4, 2]);
  expect(await inSteps([['WATCH', 'gone{h}'], ...transaction])).toEqual([5, 3]);
  await client.call('WATCH', 'gone{h}');
  await (await deployment.proxies[0].connect()).call('INCR', 'gone{h}');
  expect(await inSteps(transaction)).toBe(null);

  const sha = await client.call('SCRIPT', 'LOAD', "return redis.call('INCR', KEYS[1])");
  expect(await client.call('EVAL', "return redis.call('GET', KEYS[1])", 1, 'gone{h}')).toBe('6');
  expect(await client.call('EVALSHA', sha, 1, 'gone{h}')).toBe(7);
});

test('a command whose keys are on both sides waits for the move, and is not overtaken', async () => {
  const { client } = deployment;
  await client.call('MSET', 'a{w}', 0, 'b{w}', 0);
  const { from, migrate, finish } = await beginSlotMove(deployment, 'w');
  await migrate('b{w}');
  const before = await refusals(from, 'TRYAGAIN');
  const replies = client.pipeline(commands('MSET a{w} 10 b{w} 10; INCR a{w}; INCR b{w}'));
  await until(async () => (await refusals(from, 'TRYAGAIN')) > before + 2);
  await finish();
  expect(await replies).toEqual(['OK', 11, 11]);
});

test('if the move never ends, such a command fails after failover-wait with no effect', async () => {
  const client = await (await deployment.proxy(['--failover-wait', '1s'])).connect();
  await client.call('MSET', 'a{n}', 0, 'b{n}', 0);
  await (await beginSlotMove(deployment, 'n')).migrate('b{n}');
  expect(await client.pipeline(commands('MSET a{n} 10 b{n} 10; INCR a{n}; INCR b{n}'))).toEqual([
    failure(/^ERR the cluster has not settled .* had no effect$/),
    1,
    1,
  ]);
});

test.each(['whole', 'half'])(
  'SCAN ends, and finds the keys of a %s slot that moved behind it',
  async (part) => {
    const masters = await deployment.masters();
    const [tag] = part === 'whole' ? tagsIn(16_000, 16_100, 1) : tagsIn(16_101, 16_200, 1);
    const [early] = tagsIn(6000, 6100, 1);
    const keys = [...range(200).map((i) => `${i}{${early}}`), `x{${tag}}`, `y{${tag}}`];
    await deployment.client.call('MSET', ...keys.flatMap((key) => [key, 1]));
    const move = await beginSlotMove(deployment, tag, masters[0]);
    let moved = false;
    const found = await scanFrom(deployment.client, '0', async (soFar) => {
      if (moved || soFar.size === 0) return;
      moved = true;
      await (part === 'whole' ? move.finish() : move.migrate(`x{${tag}}`));
    });
    expect(found).toEqual(new Set(keys));
  },
);

test('a blocked client follows its slot', async () => {
  const waiter = await deployment.proxies[0].connect();
  waiter.send(['BLPOP', 'queue', 0]);
  await untilOneBlocked(await ownerOf(deployment, 'queue'));
  await moveSlot(deployment, 'queue');
  await deployment.client.call('RPUSH', 'queue', 'job');
  expect(await waiter.read()).toEqual(['queue', 'job']);
});

test.each([2, 3])('a RESP%i shard channel follows its slot, and the client is not told', async (protocol) => {
  const listener = await deployment.proxies[0].connect();
  await listener.call('HELLO', protocol);
  await listener.call('SSUBSCRIBE', 'room');
  for (const message of ['there', 'back']) {
    await moveSlot(deployment, 'room');
    await until(async () => (await deployment.client.call('SPUBLISH', 'room', message)) === 1);
    expect(itemsOf(await listener.read())).toEqual(['smessage', 'room', message]);
  }
  expect(itemsOf(await listener.call('SUNSUBSCRIBE'))).toEqual(['sunsubscribe', 'room', 0]);
  expect(await deployment.client.call('SPUBLISH', 'room', 'unheard')).toBe(0);
});

test('a shard channel that Redis drops is subscribed to again, also when its slot has stayed', async () => {
  const [listener, owner] = [await deployment.proxies[0].connect(), await ownerOf(deployment, 'hall')];
  await listener.call('SSUBSCRIBE', 'hall');
  await owner.call('CLUSTER', 'SETSLOT', slotOf('hall'), 'NODE', nodeId(owner));
  await until(async () => (await deployment.client.call('SPUBLISH', 'hall', 'hello')) === 1, {
    timeout: 10_000,
  });
  expect(await listener.read()).toEqual(['smessage', 'hall', 'hello']);
});

test('a tracked key is invalidated when its slot moves, and tracked at its new master', async () => {
  const reader = await deployment.proxies[0].connect();
  await reader.pipeline(commands('HELLO 3; CLIENT TRACKING ON; GET cached'));
  await moveSlot(deployment, 'cached');
  await deployment.client.call('SET', 'cached', 1);
  expect(itemsOf(await reader.read())).toEqual(['invalidate', ['cached']]);
  expect(await reader.call('GET', 'cached')).toBe('1');
  await deployment.client.call('SET', 'cached', 2);
  expect(itemsOf(await reader.read())).toEqual(['invalidate', ['cached']]);
});

test('WATCH notices a write that came after its slot had moved', async () => {
  await deployment.client.call('WATCH', 'watched');
  await moveSlot(deployment, 'watched');
  await (await deployment.proxies[0].connect()).call('SET', 'watched', 'theirs');
  const replies = await deployment.client.pipeline(commands('MULTI; SET watched ours; EXEC; GET watched'));
  expect(replies).toEqual(['OK', 'QUEUED', null, 'theirs']);
});

test('a master is added and emptied again under load', async () => {
  const {
    client,
    proxies: [proxy],
  } = deployment;
  const [first] = await deployment.masters();
  const tags = tagsIn(0, 9, 4);
  const [listener, waiter] = [await proxy.connect(), await proxy.connect()];
  await listener.call('SUBSCRIBE', 'news');
  await deployment.topology.addBucket('added');
  const [added] = deployment.nodes('added');

  const load = await countInSlots(proxy, tags);
  await reshard(first, added, 10);
  expect(await added.call('DBSIZE')).toBe(32);
  expect(await client.call('DBSIZE')).toBe(32);
  waiter.send(['BLPOP', `queue{${tags[0]}}`, 0]);
  await untilOneBlocked(added);
  await reshard(added, first, 10);
  expect(await load.stop()).toEqual([]);

  await client.call('RPUSH', `queue{${tags[0]}}`, 'job');
  expect(await waiter.read()).toEqual([`queue{${tags[0]}}`, 'job']);
  await until(async () => (await client.call('INFO', 'server')).includes('keyferry_buckets:3'));
  expect(await client.pipeline(commands('DBSIZE; PUBLISH news hello'))).toEqual([32, 1]);
  expect(await listener.read()).toEqual(['message', 'news', 'hello']);
});

test('commands that wait for a master go on when it loses its last slot', async () => {
  const {
    client,
    proxies: [proxy],
  } = deployment;
  const [first] = await deployment.masters();
  await deployment.topology.addBucket('brief');
  const [brief] = deployment.nodes('brief');
  const [tag] = tagsIn(1000, 1000, 1);
  await moveSlot(deployment, tag, brief);
  await client.call('GET', tag);
  const holds = () => proxy.logs.filter(({ msg }) => msg === 'holding commands').length;
  const before = holds();
  await brief.freeze();
  await until(() => holds() > before);

  const others = await Promise.all(range(3).map(() => proxy.connect()));
  const replies = Promise.all([
    client.call('INCR', `a{${tag}}`),
    others[0].call('BLPOP', `b{${tag}}`, 0.01),
    others[1].call('WATCH', `c{${tag}}`),
    others[2].pipeline([['MULTI'], ['INCR', `d{${tag}}`], ['SELECT', 0], ['EXEC']]),
  ]);
  await brief.kill();
  await first.call('CLUSTER', 'BUMPEPOCH');
  for (const node of await deployment.masters())
    await node.call('CLUSTER', 'SETSLOT', 1000, 'NODE', nodeId(first));
  expect(await replies).toEqual([1, null, 'OK', ['OK', 'QUEUED', 'QUEUED', [1, 'OK']]]);
  for (const node of deployment.topology.all.filter(({ live }) => live))
    await node.call('CLUSTER', 'FORGET', nodeId(brief));
});
