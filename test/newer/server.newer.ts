import { expect, test } from 'vitest';
import { Rig } from '../support/deployment.js';
import { SERVER } from './server.js';

test('the servers are of version 8 or later, and a proxy serves them', async ({ onTestFinished }) => {
  expect(SERVER.major).toBeGreaterThanOrEqual(8);
  const rig = await Rig.start('single');
  onTestFinished(() => rig.stop());
  const client = await (await rig.proxy()).connect();
  expect(await client.call('INFO', 'server')).toContain(`_version:${SERVER.major}.${SERVER.minor}.`);
});
