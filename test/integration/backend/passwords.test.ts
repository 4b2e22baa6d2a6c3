import { appendFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { spawnCli } from '../../support/cli.js';
import { BUCKETS } from '../../support/deployment.js';
import { deploy } from '../../support/fixtures.js';
import { until } from '../../support/poll.js';

const PASSWORD = 'correct-horse';

/** Runs the command line with every debug switch on, and returns its output once that matches `awaited`. */
async function outputOf(args, awaited) {
  const env = { DEBUG: '*', KEYFERRY_LOG_LEVEL: 'debug', KEYFERRY_REDIS_PASSWORD: PASSWORD };
  const run = spawnCli(args, { env });
  onTestFinished(() => run.stop());
  await until(() => awaited.test(run.output));
  return run.output;
}

test('DEBUG=* shows no password', async () => {
  const deployment = await deploy('single', { redisPassword: PASSWORD, sentinelPassword: PASSWORD });
  const output = await outputOf([...deployment.flags, '--sentinel-password', PASSWORD], /"msg":"ready"/);
  expect(output).toContain('ioredis:redis');
  expect(output).not.toContain(PASSWORD);
  expect(output).not.toContain(Buffer.from(PASSWORD).toString('hex'));
});

test('a server without AUTH does not get the password into the log or a reply', async () => {
  const deployment = await deploy('single', { redisConfig: ['rename-command AUTH ""'] });
  expect(await outputOf([...deployment.flags, '--failover-wait', '200ms'], /unknown command/)).not.toContain(
    PASSWORD,
  );

  const client = await (await deployment.proxy()).connect();
  const [reply] = await client.pipeline([['AUTH', PASSWORD]]);
  expect(reply.message).toBe("ERR unknown command 'AUTH'");
});

test('a server without HELLO does not get the password into the log or a reply', async () => {
  const deployment = await deploy('single', { redisPassword: PASSWORD });
  const proxy = await deployment.proxy(['--redis-password', PASSWORD, '--trust-clients']);
  const client = await proxy.connect();
  const master = await deployment.master(BUCKETS[0]);
  appendFileSync(join(master.folder, 'redis.conf'), 'rename-command HELLO ""\n');
  await master.restart();
  const [reply] = await client.pipeline([['GET', 'k']]);
  expect(reply.message).toMatch(/^(ERR unknown command 'HELLO'|NOAUTH Authentication required\.)$/);
  expect(JSON.stringify(proxy.logs)).not.toContain(PASSWORD);
});
