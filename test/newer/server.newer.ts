import { expect, test } from 'vitest';
import { deploy } from '../support/fixtures.js';
import { SERVER } from './server.js';

test('the servers are of version 8 or later, and a proxy serves them', async () => {
  expect(SERVER.major).toBeGreaterThanOrEqual(8);
  const deployment = await deploy('single');
  const client = await (await deployment.proxy()).connect();
  expect(await client.call('INFO', 'server')).toContain(`_version:${SERVER.major}.${SERVER.minor}.`);
});
