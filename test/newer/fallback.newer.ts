import { expect, test } from 'vitest';
import { ask, useScene } from '../support/fallback.js';
import { SERVER } from './server.js';

const scene = useScene('single');
const hasDatabaseRules = SERVER.isValkey && (SERVER.major > 9 || (SERVER.major === 9 && SERVER.minor >= 1));

test("the server's usual rules are understood, and its invalidations are heard", async () => {
  const { client } = await scene.start();
  await ask(client, 'SET deleted v', 'SET kept v');
  await scene.node().call('DEL', 'deleted');
  await scene.stop('bucket-1', client);
  expect(await ask(client, 'GET deleted', 'GET kept')).toEqual([
    expect.stringContaining('does not know'),
    'v',
  ]);
});

test.runIf(hasDatabaseRules)('a user who is kept to some databases is refused', async () => {
  await scene.node().call('ACL', 'SETUSER', 'zero', 'on', '>secret', '~*', '+@all', 'db=0');
  const { client, proxy } = await scene.start();
  const zero = await proxy.connect();
  await ask(client, 'SELECT 1', 'SET k private');
  await ask(zero, 'AUTH zero secret');
  await scene.stop('bucket-1', client);
  expect(await ask(zero, 'SELECT 1', 'GET k')).toEqual(Array(2).fill(expect.stringContaining('cannot tell')));
  expect(await client.call('GET', 'k')).toBe('private');
});
