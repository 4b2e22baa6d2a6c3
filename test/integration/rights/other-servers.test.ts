import { beforeAll, describe, expect, test } from 'vitest';
import type { Deployment } from '../../support/deployment.js';
import { MANUAL_FAILOVER } from '../../support/failover.js';
import { deploy, sharedDeployment } from '../../support/fixtures.js';
import { until } from '../../support/poll.js';
import { clientWith, codes, logIn, OWN_USER, setUser, uniqueName } from '../../support/users.js';

describe('with replicas, and a Sentinel that has a password', () => {
  const FLAGS = [...OWN_USER, '--sentinel-password', 'watch'];
  const deployment = sharedDeployment('single', { ...MANUAL_FAILOVER, sentinelPassword: 'watch' });
  let proxy: Awaited<ReturnType<Deployment['proxy']>>;
  let replica: ReturnType<Deployment['topology']['nodes']>[number];

  beforeAll(async () => {
    await setUser(deployment, 'keyferry', '+@all', '~*', '&*');
    proxy = await deployment.proxy(FLAGS);
    replica = deployment.nodes('bucket-1')[1];
  });

  /** A client whose reads reach the replica. */
  async function reader(through) {
    const client = await clientWith(deployment, through, '+@all', '~*');
    await client.call('READONLY');
    await until(async () => {
      await client.call('GET', 'k');
      return (await replica.call('CLIENT', 'LIST')).includes(`cmd=get user=${client.user} `);
    });
    return client;
  }

  test('ACL DELUSER through one proxy closes a reader of replicas at another, which has workers', async () => {
    const client = await reader(await deployment.proxyProcess([...FLAGS, '--workers', '2']));
    expect(await (await proxy.connect()).call('ACL', 'DELUSER', client.user)).toBe(1);
    await expect(client.call('GET', 'k')).rejects.toThrow(/^WRONGPASS|closed/);
    await client.closed;
  });

  test.each(['alone', 'in a transaction'])(
    'ACL SETUSER %s takes a right from a reader of replicas',
    async (how) => {
      const client = await reader(proxy);
      const change = ['ACL', 'SETUSER', client.user, 'resetkeys'];
      await (await proxy.connect()).pipeline(how === 'alone' ? [change] : [['MULTI'], change, ['EXEC']]);
      await expect(client.call('GET', 'k')).rejects.toThrow(/^NOPERM/);
    },
  );

  test('a refused change reaches no replica', async () => {
    const client = await clientWith(deployment, proxy, '+@all', '-acl');
    await expect(client.call('ACL', 'SETUSER', 'intruder', 'on')).rejects.toThrow(/^NOPERM/);
    expect(await replica.call('ACL', 'USERS')).not.toContain('intruder');
  });

  test('a replica that does not take the change is named', async () => {
    const admin = await logIn(deployment, proxy.address, 'keyferry');
    await replica.call('ACL', 'SETUSER', 'keyferry', '-acl');
    await expect(admin.call('ACL', 'SETUSER', uniqueName('user'))).rejects.toThrow(
      `:${replica.address.port} of`,
    );
    await replica.call('ACL', 'SETUSER', 'keyferry', '+acl');
  });

  test('SENTINEL tells nothing to a user with no rights, or to an unauthenticated client that may only PING', async () => {
    const ask = async (client) => codes(await client.pipeline([['SENTINEL', 'MASTERS']]))[0];
    expect(await ask(await proxy.connect())).toHaveLength(1);
    expect(await ask(await clientWith(deployment, proxy, '-@all'))).toBe('NOPERM');

    const master = await logIn(deployment, deployment.node('bucket-1').address, 'keyferry');
    await master.call('ACL', 'SETUSER', 'default', '-@all', '+ping');
    const unauthenticated = await proxy.connect();
    const told = [
      await ask(unauthenticated),
      await unauthenticated.call('AUTH', 'default', 'anything'),
      await ask(unauthenticated),
    ];
    await master.call('ACL', 'SETUSER', 'default', '+@all');
    expect(told).toEqual(['NOPERM', 'OK', 'NOPERM']);
  });
});

test('in a cluster, a refused command deletes nothing and names no slot', async () => {
  const deployment = await deploy('cluster');
  const proxy = await deployment.proxy();
  const admin = await proxy.connect();
  const keys = ['mine:1', 'mine:2', 'mine:3', 'theirs'];
  await admin.call('MSET', ...keys.flatMap((key) => [key, 'v']));
  for (const more of [[], ['-multi']]) {
    const client = await clientWith(deployment, proxy, '+@all', '~mine:*', ...more);
    const replies = await client.pipeline([
      ['DEL', ...keys],
      ['SUNION', ...keys],
      ['EXISTS', ...keys.slice(0, 3)],
    ]);
    expect(codes(replies)).toEqual(['NOPERM', 'NOPERM', 3]);
  }
});
