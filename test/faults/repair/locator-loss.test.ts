import { describe, expect } from 'vitest';
import { drain } from '../../../src/admin/buckets.js';
import { moveKey } from '../../../src/admin/keys.js';
import { commands, failure, names } from '../../support/commands.js';
import { MANUAL_FAILOVER } from '../../support/failover.js';
import { deploy, test } from '../../support/fixtures.js';
import { countAcrossProxies } from '../../support/load.js';
import {
  forks,
  OWN,
  read,
  repaired,
  SLOW_REPAIR,
  stateOf,
  takeDump,
  write,
  writeUnlocated,
} from '../../support/locator.js';
import { fill, holders, locationOf, operate } from '../../support/moves.js';
import { until } from '../../support/poll.js';
import { callsOf } from '../../support/server-state.js';

const KEYS = [
  ...names('plain', 150),
  ...names('', 60).map((i) => `${i}{tag${i % 7}}`),
  ...names('bull:q:', 30),
];

/** Each entry runs before the keys are written, and returns a function that makes the locator lose data. */
const LOSSES = {
  FLUSHALL: (deployment) => () => deployment.direct('locator', 'FLUSHALL'),
  'a restart with no data': (deployment) => async () => {
    const [node] = deployment.nodes('locator');
    await node.kill();
    await node.restart();
  },
  'a restart from an old dump': (deployment) => takeDump(deployment, 'locator'),
  'the loading of an old dump with no restart': async (deployment) => {
    await deployment.direct('locator', 'SAVE');
    return () => deployment.direct('locator', 'DEBUG', 'RELOAD', 'NOSAVE');
  },
  'the deletion of some locations': (deployment) => () =>
    deployment.direct('locator', 'DEL', 'loc:plain1', 'loc:tag3', 'loc:bull:'),
};

describe.each(Object.keys(LOSSES))('after %s', (loss) => {
  test.each(['keep running', 'are restarted'])(
    'proxies that %s find every key, and place none again',
    async (fate) => {
      const deployment = await deploy('multi', {
        proxies: 3,
        flags: SLOW_REPAIR,
        redisConfig: ['enable-debug-command yes'],
      });
      const { proxies, client } = deployment;
      const lose = await LOSSES[loss](deployment);
      await write(client, KEYS);
      if (fate === 'are restarted') await deployment.clear();
      await lose();
      const [first, second] =
        fate === 'are restarted'
          ? [await deployment.proxy(SLOW_REPAIR), await deployment.proxy(SLOW_REPAIR)]
          : proxies.slice(1);

      const [reader, writer] = [await first.connect(), await second.connect()];
      const [some, others] = [0, 1].map((half) => KEYS.filter((_, i) => i % 2 === half));
      expect(await read(reader, some)).toEqual(some);
      expect(await writer.pipeline(others.map((key) => ['APPEND', key, '!']))).toEqual(
        others.map(({ length }) => length + 1),
      );
      expect(await reader.call('MGET', ...others)).toEqual(others.map((key) => `${key}!`));
      expect(await writer.pipeline([['GET', 'absent'], ['SET', 'new{tag3}', 1], ['DBSIZE']])).toEqual([
        null,
        'OK',
        KEYS.length + 1,
      ]);
      expect(await forks(deployment)).toEqual([]);
      expect((await stateOf(deployment)).doubts).toMatchObject([{ cause: 'locator-loss' }]);
    },
  );
});

test('a healthy deployment asks no bucket about a key that has no location', async ({
  deployment,
  client,
}) => {
  await client.pipeline([
    ...names('absent', 50).map((key) => ['GET', key]),
    ...names('new', 50).map((key) => ['SET', key, 1]),
  ]);
  expect(await callsOf(deployment, 'exists')).toBe(0);
});

test('clients that count through three proxies notice nothing when the locator is emptied, and it is rebuilt', async ({
  deployment,
  proxies,
}) => {
  await deployment.topology.addBucket('added');
  await deployment.cli('bucket', 'add', 'added');
  await deployment.cli('keep-together', 'add', 'n1');
  const keys = names('n', 300);
  const load = await countAcrossProxies(proxies, keys);
  await deployment.direct('locator', 'FLUSHALL');
  await repaired(deployment);
  expect(await load.stop()).toEqual([]);
  expect((await stateOf(deployment)).prefixes).toContain('n1');
  expect((await deployment.direct('locator', 'SMEMBERS', 'members')).sort()).toEqual([
    'added',
    ...deployment.buckets,
  ]);
});

test('an old dump with locations from before a drain leads no key, old or new, to the drained bucket', async ({
  deployment,
  proxies,
  client,
}) => {
  const keys = [...names('k', 50), ...names('{group}', 5)];
  await fill(deployment, 'bucket-1', [...keys, ...names('deleted', 2)], 'v');
  await client.call('DEL', ...names('deleted', 2));
  const restore = await takeDump(deployment, 'locator');
  await operate(deployment, (connected) => drain(connected, 'bucket-1', {}));
  await restore();

  for (const proxy of proxies) expect(await read(await proxy.connect(), keys)).toEqual(keys.map(() => 'v'));
  await client.call('SET', 'deleted0', 1);
  await repaired(deployment);
  await client.call('SET', 'deleted1', 1);
  expect(await deployment.direct('bucket-1', 'DBSIZE')).toBe(0);
});

test('a frozen proxy cannot write by a location that the locator has lost', async ({
  deployment,
  client,
}) => {
  const frozen = await deployment.proxyProcess();
  const late = await frozen.connect();
  const keys = names('k', 30);
  await late.pipeline(
    keys.flatMap((key) => [
      ['SET', key, 1],
      ['DEL', key],
    ]),
  );
  frozen.child.kill('SIGSTOP');
  await deployment.direct('locator', 'FLUSHALL');
  await client.pipeline(keys.map((key) => ['SET', key, 10]));
  const replies = late.pipeline(keys.map((key) => ['INCR', key]));
  frozen.child.kill('SIGCONT');
  expect((await replies).filter((reply) => typeof reply === 'number' && reply !== 11)).toEqual([]);
  expect(await forks(deployment)).toEqual([]);
});

describe('a batch of moves', () => {
  test('that comes back with an old dump deletes no key', async ({ deployment, client }) => {
    await fill(deployment, 'bucket-1', ['k'], 'v');
    let restore: () => Promise<void>;
    const afterStep = async (step) => {
      if (step === 'copied') restore = await takeDump(deployment, 'locator');
    };
    await operate(deployment, (connected) => moveKey(connected, Buffer.from('k'), 'bucket-2', { afterStep }));
    await restore();
    expect(await client.call('GET', 'k')).toBe('v');
    await repaired(deployment);
    expect([await holders(deployment, 'k'), await locationOf(deployment, 'k')]).toEqual([
      ['bucket-2'],
      'bucket-2',
    ]);
  });

  test('is over before CLIENT PAUSE takes effect, so that a backup has each key once', async ({
    deployment,
    client,
  }) => {
    await fill(deployment, 'bucket-1', ['k'], 'v');
    let paused: Promise<string[]>;
    const afterStep = async (step) => {
      if (step !== 'copied') return;
      paused = client.call('CLIENT', 'PAUSE', 500, 'WRITE').then(() => holders(deployment, 'k'));
      for (const _ of names('', 20)) await deployment.direct('bucket-1', 'PING');
    };
    await operate(deployment, (connected) => moveKey(connected, Buffer.from('k'), 'bucket-2', { afterStep }));
    expect(await paused).toEqual(['bucket-2']);
  });

  test('that the locator loses leaves no second copy', async ({ deployment, client }) => {
    await fill(deployment, 'bucket-1', ['k'], 'v');
    let losses = 0;
    const afterStep = (step) =>
      step === 'copied' && losses++ === 0 && deployment.direct('locator', 'FLUSHALL');
    await operate(deployment, (connected) =>
      moveKey(connected, Buffer.from('k'), 'bucket-2', { afterStep }),
    ).catch(() => {});
    expect(await holders(deployment, 'k')).toHaveLength(1);
    expect(await client.call('GET', 'k')).toBe('v');
  });

  test('that the locator evicts leaves no second copy once the eviction has ended', async ({
    deployment,
    client,
  }) => {
    await write(client, names('filler', 20_000));
    await fill(deployment, 'bucket-1', ['k'], 'v');
    const limit = (bytes) =>
      deployment.direct('locator', 'CONFIG', 'SET', 'maxmemory-policy', 'allkeys-lru', 'maxmemory', bytes);
    const afterStep = async (step) => {
      if (step !== 'copied') return;
      await limit(Number((await deployment.node('locator').info('memory')).used_memory) - 700_000);
      await until(async () => (await stateOf(deployment)).phase === 'evicting');
      await deployment.direct('locator', 'DEL', `${OWN}batch`);
    };
    const work = async (connected) => {
      await expect(moveKey(connected, Buffer.from('k'), 'bucket-2', { afterStep })).rejects.toThrow();
      expect(await holders(deployment, 'k')).toHaveLength(2);
      await limit(0);
      await until(async () => (await holders(deployment, 'k')).length === 1);
    };
    await operate(deployment, work, ['--failover-wait', '1500ms']);
    expect(await client.call('GET', 'k')).toBe('v');
  });
});

test('a locator that evicts gives right values, refuses new keys, and is repaired once it stops', async ({
  deployment,
  proxies,
  client,
}) => {
  const keys = names('k', 20_000);
  await write(client, keys);
  const used = Number(/used_memory:(\d+)/.exec(await deployment.direct('locator', 'INFO', 'memory'))[1]);
  await deployment.direct(
    'locator',
    'CONFIG',
    'SET',
    'maxmemory-policy',
    'allkeys-lru',
    'maxmemory',
    used - 700_000,
  );
  await until(async () => (await deployment.direct('locator', 'DBSIZE')) < 19_000);

  const other = await proxies[1].connect();
  const some = keys.slice(0, 1000);
  expect(await read(other, some)).toEqual(some);
  expect(await other.pipeline(some.map((key) => ['APPEND', key, '!']))).toEqual(
    some.map(({ length }) => length + 1),
  );
  expect(await other.pipeline(commands('GET new; SET new 1'))).toEqual([
    null,
    failure(/^OOM the locator is evicting/),
  ]);
  expect(proxies[1].logs).toContainEqual(
    expect.objectContaining({ level: 50, msg: expect.stringContaining('evicting') }),
  );

  await deployment.direct('locator', 'CONFIG', 'SET', 'maxmemory', 0);
  await repaired(deployment);
  expect(await other.call('SET', 'new', 1)).toBe('OK');
  expect(await deployment.direct('locator', 'EXISTS', ...keys.map((key) => `loc:${key}`))).toBe(keys.length);
  expect(await forks(deployment)).toEqual([]);
});

test('while a bucket is down, a key in doubt that no other bucket has gets an error, and is not placed', async () => {
  const deployment = await deploy('multi', {
    proxies: 3,
    flags: ['--failover-wait', '500ms', ...SLOW_REPAIR],
  });
  const { client } = deployment;
  await fill(deployment, 'bucket-1', names('here', 50), 'v');
  await fill(deployment, 'bucket-3', ['away'], 'v');
  await deployment.node('bucket-3').kill();
  await deployment.direct('locator', 'FLUSHALL');
  await until(async () => (await stateOf(deployment)).phase === 'serving');
  const problem = failure(
    /^(MASTERDOWN|TRYAGAIN) the locator is in doubt about 'away', and 'bucket-3' cannot be asked/,
  );
  expect(await client.pipeline(commands('GET away; SET away 1; GET here49'))).toEqual([
    problem,
    problem,
    'v',
  ]);
});

test('a bucket that the locator has forgotten, and that no proxy names, is an error for its keys until it is added', async ({
  deployment,
  client,
}) => {
  await deployment.topology.addBucket('added');
  await deployment.cli('bucket', 'add', 'added');
  await fill(deployment, 'added', ['far'], 'v');
  await write(client, names('k', 30));
  await deployment.clear();
  await deployment.direct('locator', 'FLUSHALL');
  const fresh = await (await deployment.proxy()).connect();
  expect(await fresh.pipeline(commands('GET far; GET none'))).toEqual([
    failure(/'far' is in 'added'.*bucket add/),
    null,
  ]);
  await deployment.cli('bucket', 'add', 'added');
  expect(await fresh.call('GET', 'far')).toBe('v');
  await repaired(deployment);
});

test.for(['new', 'drained'])(
  'a bucket that was %s at the time of an old dump hides no key from proxies that have restarted',
  async (kind, { deployment, client }) => {
    await deployment.topology.addBucket('added');
    await fill(deployment, 'bucket-1', ['moved'], 'v');
    if (kind === 'drained') {
      await deployment.cli('bucket', 'add', 'added');
      await deployment.cli('bucket', 'drain', 'added');
    }
    const restore = await takeDump(deployment, 'locator');
    await deployment.cli('bucket', 'add', 'added');
    await deployment.cli('move', 'moved', 'added');
    await fill(deployment, 'added', ['far'], 'v');
    await client.call('SET', 'both{moved}', 'v');
    await fill(deployment, 'bucket-2', ['near'], 'v');
    await writeUnlocated(deployment, 'added', ['near']);
    await deployment.clear();
    await restore();

    const fresh = await (await deployment.proxy()).connect();
    await until(async () =>
      (await stateOf(deployment)).doubts.every(({ cause }) => cause === 'unlisted-master'),
    );
    const refusal = failure(/is in 'added'.*bucket add/);
    expect(await read(fresh, ['far', 'moved', 'near', 'none'])).toEqual([refusal, refusal, 'v', null]);
    expect(await write(fresh, ['far'])).toEqual([refusal]);
    await deployment.cli('bucket', 'add', 'added');
    expect(await read(fresh, ['far', 'moved', 'both{moved}'])).toEqual(['v', 'v', 'v']);
  },
);

test('a drained bucket that is added again with other keys in it serves them', async ({
  deployment,
  client,
}) => {
  await deployment.cli('bucket', 'drain', 'bucket-3');
  await writeUnlocated(deployment, 'bucket-3', ['k']);
  await deployment.cli('bucket', 'add', 'bucket-3');
  expect(await client.call('GET', 'k')).toBe('k');
});

test('a full locator that evicts only keys with an expiry serves its locations, and refuses new keys', async ({
  deployment,
  proxies,
  client,
}) => {
  const keys = names('k', 100);
  await write(client, keys);
  await deployment.direct('locator', 'CONFIG', 'SET', 'maxmemory-policy', 'volatile-lru', 'maxmemory', 1);
  await until(async () => !(await deployment.direct('locator', 'INFO', 'stats')).includes('evicted_keys:0'));
  const other = await proxies[1].connect();
  expect(await read(other, keys)).toEqual(keys);
  expect(await write(other, ['new'])).toEqual([failure(/OOM/)]);
  expect(await stateOf(deployment)).toMatchObject({ phase: 'serving', doubts: [] });
});

test('after a loss, adopt chooses no copy of a forked key until it is told which', async ({
  deployment,
  client,
}) => {
  await deployment.direct('bucket-1', 'SET', 'twice', 'old');
  await deployment.direct('bucket-2', 'SET', 'twice', 'new');
  await deployment.direct('locator', 'FLUSHALL');
  const refusal = failure(/'twice' is in both/);
  expect(await read(client, ['twice'])).toEqual([refusal]);
  for (const flags of [['--dry-run'], []]) {
    expect(await deployment.cli('adopt', ...flags)).toMatchObject({
      status: 1,
      stdout: expect.stringContaining('Clients get an error for it'),
    });
  }
  expect(await read(client, ['twice'])).toEqual([refusal]);
  expect((await deployment.cli('adopt', '--prefer', 'bucket-2')).status).toBe(0);
  expect(await client.call('GET', 'twice')).toBe('new');
});

describe('a key that is in two buckets, while its location names a third', () => {
  async function forkElsewhere(deployment, client) {
    await client.call('SET', 'other{g}', 'v');
    const home = await locationOf(deployment, 'g');
    const [first, second] = deployment.buckets.filter((name) => name !== home);
    await deployment.direct(first, 'SET', 'twice{g}', 'first');
    await deployment.direct(second, 'SET', 'twice{g}', 'second');
    await client.call('SET', 'lost', 'v');
    await deployment.direct('locator', 'DEL', 'loc:lost');
    await until(async () => (await stateOf(deployment)).doubts.some(({ cause }) => cause === 'fork'));
    expect(await read(client, ['twice{g}', 'other{g}'])).toEqual([failure(/'twice\{g\}' is in both/), 'v']);
    expect(await holders(deployment, 'twice{g}')).toEqual([first, second]);
    return { home, first, second };
  }

  test('stays where it is until one copy is deleted, as an interrupted mover does', async ({
    deployment,
    client,
  }) => {
    const { home, first } = await forkElsewhere(deployment, client);
    await deployment.direct(first, 'DEL', 'twice{g}');
    expect(await client.call('GET', 'twice{g}')).toBe('second');
    expect(await holders(deployment, 'twice{g}')).toEqual([home]);
  });

  test.for(['first', 'second'])(
    'is settled by adopt --prefer of the %s',
    async (which, { deployment, client }) => {
      const buckets = await forkElsewhere(deployment, client);
      expect((await deployment.cli('adopt', '--prefer', buckets[which])).status).toBe(0);
      expect(await client.call('GET', 'twice{g}')).toBe(which);
      expect(await holders(deployment, 'twice{g}')).toEqual([buckets.home]);
    },
  );
});

test('a bucket that is restored from a dump serves the keys whose locations have been removed since', async ({
  deployment,
  client,
}) => {
  const keys = names('k', 40);
  await fill(deployment, 'bucket-2', keys, 'v');
  const restore = await takeDump(deployment, 'bucket-2');
  await client.call('DEL', ...keys);
  expect((await deployment.cli('gc', '--json')).json.removed).toBe(keys.length);
  await restore();
  expect(await read(client, keys)).toEqual(keys.map(() => 'v'));
});

test('a planned failover of the locator or of a bucket puts nothing in doubt', async () => {
  const deployment = await deploy('multi', { proxies: 3, ...MANUAL_FAILOVER });
  const { proxies, client } = deployment;
  await write(client, names('k', 30));
  for (const name of ['locator', 'bucket-1']) await deployment.topology.failover(name);
  const runId = (await (await deployment.master('bucket-1')).info('server')).run_id;
  await until(async () => (await stateOf(deployment)).buckets['bucket-1'].runId === runId);
  expect(proxies.flatMap(({ logs }) => logs.filter(({ cause }) => cause !== undefined))).toEqual([]);
});

test('no script on the locator gets all the keys of a very large command', async ({ deployment, client }) => {
  await deployment.direct(
    'locator',
    'CONFIG',
    'SET',
    'slowlog-log-slower-than',
    0,
    'slowlog-max-len',
    10_000,
  );
  const [spread, together] = [names('spread', 20_000), names('together', 20_000)];
  await client.call('SET', together[15_000], 1);
  await client.call('DEL', together[15_000]);
  expect(await client.call('MSET', ...spread.flatMap((key) => [key, 1]))).toBe('OK');
  expect(await client.call('MSETNX', ...together.flatMap((key) => [key, 1]))).toBe(1);
  expect(await (await (await deployment.proxy()).connect()).call('EXISTS', ...spread, ...together)).toBe(
    40_000,
  );
  const log = await deployment.direct('locator', 'SLOWLOG', 'GET', -1);
  const counts = log.map(([, , , args]) => Number(/\((\d+) more arguments/.exec(args.at(-1))?.[1] ?? 0));
  expect(Math.max(...counts)).toBeGreaterThan(1000);
  expect(Math.max(...counts)).toBeLessThanOrEqual(4000);
});

test('a state of a later format is refused, and left as it is', async ({ deployment }) => {
  await deployment.clear();
  const later = JSON.stringify({ ...(await stateOf(deployment)), format: 2 });
  await deployment.direct('locator', 'SET', `${OWN}state`, later);
  await writeUnlocated(deployment, 'bucket-1', ['k']);
  await expect(deployment.proxy()).rejects.toThrow(/has format 2.*Upgrade keyferry/);
  expect(await deployment.direct('locator', 'GET', `${OWN}state`)).toBe(later);
});
