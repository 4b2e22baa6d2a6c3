import { beforeAll, describe, expect, test } from 'vitest';
import { commands } from '../../support/commands.js';
import type { Deployment } from '../../support/deployment.js';
import { MANUAL_FAILOVER } from '../../support/failover.js';
import { sharedDeployment } from '../../support/fixtures.js';
import { until } from '../../support/poll.js';
import { catchUp, clientAs, lag, lagging } from '../../support/replication.js';

/** The ways in which a write reaches Redis. Each uses another backend connection. */
const WRITES = {
  'a plain write': 'SET k v',
  'a script': `EVAL return(redis.call('incr',KEYS[1])) 1 n`,
  'a watched transaction': 'WATCH k; MULTI; SET k w; EXEC',
  'a write before HELLO': 'SET k v; HELLO 3',
};

/** Defines the tests of WAIT that are shared by every server version. */
export function describeWait(mode) {
  describe(`WAIT in ${mode} mode`, () => {
    const deployment = sharedDeployment(mode, MANUAL_FAILOVER);
    let proxy: Awaited<ReturnType<Deployment['proxy']>>;
    let replicas = [];
    beforeAll(async () => {
      proxy = await deployment.proxy();
      replicas = deployment.buckets.map((name) => deployment.nodes(name)[1]);
    });

    test.each([
      ['may not PING', '~* +@read +@write +wait'],
      ['has no channels', '~* +@all'],
      ['may wait for one replica only', '~* +set +wait|1'],
    ])('it counts for a user who %s', async (name, rules) => {
      const client = await clientAs(deployment, proxy, name.replaceAll(' ', '-'), rules);
      expect(await client.pipeline(commands('SET k 1; WAIT 1 20000'))).toEqual(['OK', 1]);
      const late = await lagging(replicas, () => client.pipeline(commands('SET k 2; WAIT 1 100')));
      expect(late).toEqual(['OK', 0]);
      expect(await client.call('WAIT', 1, 0)).toBe(1);
    });

    test("a user who may not WAIT gets Redis's refusal", async () => {
      const client = await clientAs(deployment, proxy, 'impatient', '~* +set');
      await expect(client.call('WAIT', 0, 0)).rejects.toThrow(/^NOPERM .*'wait'/);
    });

    test.each(Object.keys(WRITES))('it covers %s', async (name) => {
      const client = await proxy.connect();
      const replies = await lagging(replicas, () => client.pipeline(commands(`${WRITES[name]}; WAIT 1 50`)));
      expect(replies.at(-1)).toBe(0);
      expect(await client.call('WAIT', 1, 20_000)).toBe(1);
    });

    test.each(['MULTI', 'WATCH k; MULTI'])('after %s it covers earlier writes too', async (opening) => {
      const client = await proxy.connect();
      const run = async (script) => (await client.pipeline(commands(script))).at(-1);
      const inside = `${opening}; EXISTS k; WAIT 1 0; EXEC`;
      await run(`SET k v; ${inside}; WAIT 1 0`);
      expect(await lagging(replicas, () => run(`SET k w; ${inside}`))).toEqual([1, 0]);
      await until(async () => (await run(inside))[1] === 1);
    });

    test('bad arguments get the errors of Redis', async () => {
      const bad = commands(
        'WAIT x 0; WAIT 1 x; WAIT 1 -1; WAIT 1 1.5; WAIT 01 0; WAIT 0 9223372036854775808',
      );
      const direct = await deployment.connect(deployment.nodes(deployment.buckets[0])[0].address);
      expect(await (await proxy.connect()).pipeline(bad)).toEqual(await direct.pipeline(bad));
    });

    test('it holds up no other client, and CLIENT UNBLOCK ends it', async () => {
      const [client, other] = [await proxy.connect(), await proxy.connect()];
      const id = await client.call('CLIENT', 'ID');
      await client.pipeline(commands('SET k v; WAIT 1 0'));
      client.send(['WAIT', 2, 0]);
      await until(async () => /flags=b/.test(await other.call('CLIENT', 'LIST', 'ID', id)));
      expect(await other.pipeline(commands('SET k w; WAIT 1 0'))).toEqual(['OK', 1]);
      expect(await other.call('CLIENT', 'UNBLOCK', id, 'ERROR')).toBe(1);
      expect((await client.read()).message).toMatch(/^UNBLOCKED/);
    });

    test('it counts while Redis is full', async ({ onTestFinished }) => {
      const client = await proxy.connect();
      const limit = (bytes) =>
        Promise.all(
          deployment.buckets.map((name) => deployment.direct(name, 'CONFIG', 'SET', 'maxmemory', bytes)),
        );
      await client.call('SET', 'k', 'v');
      onTestFinished(() => limit(0));
      await limit(1);
      expect(await client.pipeline(commands('DEL k; WAIT 1 20000'))).toEqual([1, 1]);
    });

    if (mode === 'cluster') return;

    test('after a failover it gives 0 for a write that was lost, and counts one that was kept', async () => {
      const [kept, lost, unasked] = [await proxy.connect(), await proxy.connect(), await proxy.connect()];
      const [replica] = replicas;
      expect(await kept.pipeline(commands('SET kept 1; WAIT 1 0'))).toEqual(['OK', 1]);
      await lag(replica);
      // A paused replica holds on to the first command that it cannot run.
      await deployment.direct(deployment.buckets[0], 'SET', 'first', 1);
      for (const client of [lost, unasked])
        expect(await client.pipeline(commands('SET lost 1; WAIT 1 50'))).toEqual(['OK', 0]);
      await replica.call('REPLICAOF', 'NO', 'ONE');
      await catchUp(replica);
      await deployment.topology.failover(deployment.buckets[0]);
      await deployment.topology.settled(deployment.buckets[0]);
      expect(await lost.call('GET', 'lost')).toBe(null);

      expect(await lost.pipeline(commands('WAIT 1 3000; WAIT 1 3000; SET new 1; WAIT 1 0'))).toEqual([
        0,
        0,
        'OK',
        1,
      ]);
      expect(await unasked.pipeline(commands('SET new 1; WAIT 1 3000'))).toEqual(['OK', 0]);
      expect(await kept.call('WAIT', 1, 20_000)).toBe(1);
    });
  });
}
