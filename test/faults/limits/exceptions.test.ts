import { afterEach, beforeAll, expect, test, vi } from 'vitest';
import { Call } from '../../../src/backend/call.js';
import { AuthProbe } from '../../../src/handlers/auth-probe.js';
import { ScriptKeyRouting } from '../../../src/script-keys/script-routing.js';
import { Tracking } from '../../../src/session/state/tracking.js';
import type { Deployment } from '../../support/deployment.js';
import { sharedDeployment } from '../../support/fixtures.js';
import { until } from '../../support/poll.js';

const deployment = sharedDeployment('multi', { redisPassword: 'secret' });
let proxy: Awaited<ReturnType<Deployment['proxy']>>;
beforeAll(async () => {
  proxy = await deployment.proxy(['--redis-password', 'secret']);
  await deployment.place('a', 'bucket-1');
  await deployment.place('b', 'bucket-2');
});
afterEach(() => vi.restoreAllMocks());

const fault = () => {
  throw new TypeError('a fault of the proxy');
};

// An exception that escaped would fail the run as an unhandled error.
test.each([
  ['as it starts', ['AUTH secret'], [ScriptKeyRouting, 'analyse', fault], ['EVAL return 0']],
  ['after its lookup', ['AUTH secret'], [ScriptKeyRouting, 'hasWork', fault], ['EVAL return 1 uncached']],
  ['as its parts are merged', ['AUTH secret'], [Call, 'releaseReply', fault], ['MGET a b']],
  [
    'while its unauthenticated client is checked',
    ['PING'],
    [AuthProbe, 'isOpen', async () => fault()],
    ['PING'],
  ],
  [
    'after it has waited for CLIENT CACHING',
    ['HELLO 3 AUTH default secret', 'CLIENT TRACKING ON OPTIN', 'CLIENT CACHING YES', 'GET a'],
    [Tracking, 'endCaching', fault],
    ['GET a'],
  ],
])(
  'an exception in a command %s ends that connection alone',
  async (_, before, [type, method, broken], lines) => {
    const [other, client] = [await proxy.connect(), await proxy.connect()];
    await other.call('AUTH', 'secret');
    await client.pipeline(before.map((line) => line.split(' ')));
    const clients = async () => Number(/proxy_clients:(\d+)/.exec(await other.call('INFO', 'proxy'))[1]);
    const count = await clients();

    vi.spyOn(type.prototype, method).mockImplementationOnce(broken);
    client.send(...lines.map((line) => line.split(' ')));
    await client.closed;
    expect(await other.call('GET', 'uncached')).toBeNull();
    await until(async () => (await clients()) === count - 1);
  },
);
