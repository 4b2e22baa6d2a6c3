import { expect, test } from 'vitest';
import { Deployment } from '../support/deployment.js';
import { SERVER } from './server.js';

test('the servers are of version 8 or later, and a proxy serves them', async ({ onTestFinished }) => {
  expect(SERVER.major).toBeGreaterThanOrEqual(8);
  const deployment = await Deployment.start('single');
  onTestFinished(() => deployment.stop());
  const client = await (await deployment.proxy()).connect();
  expect(await client.call('INFO', 'server')).toContain(`_version:${SERVER.major}.${SERVER.minor}.`);
});
