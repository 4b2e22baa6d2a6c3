import { expect, test } from 'vitest';
import { ask, fallbackControls } from '../support/fallback.js';
import { sharedDeployment } from '../support/fixtures.js';
import { SERVER } from './server.js';

const deployment = sharedDeployment('single');
const fallback = fallbackControls(deployment);
const hasDatabaseRules = SERVER.isValkey && (SERVER.major > 9 || (SERVER.major === 9 && SERVER.minor >= 1));

test("the server's usual rules are understood, and its invalidations are heard", async () => {
  const { client } = await fallback.start();
  await ask(client, 'SET deleted v', 'SET kept v');
  await deployment.node().call('DEL', 'deleted');
  await fallback.stopMaster('bucket-1', client);
  expect(await ask(client, 'GET deleted', 'GET kept')).toEqual([
    expect.stringContaining('does not know'),
    'v',
  ]);
});

test.runIf(hasDatabaseRules)('a user who is kept to some databases is refused', async () => {
  await deployment.node().call('ACL', 'SETUSER', 'zero', 'on', '>secret', '~*', '+@all', 'db=0');
  const { client, proxy } = await fallback.start();
  const zero = await proxy.connect();
  await ask(client, 'SELECT 1', 'SET k private');
  await ask(zero, 'AUTH zero secret');
  await fallback.stopMaster('bucket-1', client);
  expect(await ask(zero, 'SELECT 1', 'GET k')).toEqual(Array(2).fill(expect.stringContaining('cannot tell')));
  expect(await client.call('GET', 'k')).toBe('private');
});
