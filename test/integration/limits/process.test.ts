import { once } from 'node:events';
import { expect, test } from 'vitest';
import { spawnCli } from '../../support/cli.js';
import { names } from '../../support/commands.js';
import { sharedDeployment } from '../../support/fixtures.js';
import { until } from '../../support/poll.js';

const deployment = sharedDeployment('single');

test.each(['1', '2'])(
  'with --workers %s, a log that nobody reads stops neither clients nor a shutdown',
  async (workers) => {
    const proxy = await deployment.proxyProcess(['--workers', workers, '--log-level', 'debug']);
    await until(() => proxy.logs.filter(({ msg }) => msg === 'ready').length === Number(workers));
    proxy.child.stdout.pause();
    // Each of these clients causes one log line.
    for (const _ of names('', 30)) {
      const clients = await Promise.all(names('', 50).map(() => proxy.connect()));
      for (const client of clients) client.socket.write('POST / HTTP/1.1\r\n');
      await Promise.all(clients.map(({ closed }) => closed));
    }
    expect(await (await proxy.connect()).call('PING')).toBe('PONG');
    proxy.child.kill('SIGTERM');
    expect(await proxy.exited).toEqual([0, null]);
  },
);

/** Starts the command line, and sends it SIGHUP while its modules load. */
function sighupEarly(args) {
  const hook = `export function load(url, context, next) {
    if (url.endsWith('/program.js')) process.kill(process.pid, 'SIGHUP');
    return next(url, context);
  }`;
  const asUrl = (source) => `data:text/javascript,${encodeURIComponent(source)}`;
  const register = `import { register } from 'node:module'; register(${JSON.stringify(asUrl(hook))});`;
  return spawnCli(args, { nodeArgs: ['--import', asUrl(register)] });
}

test("SIGHUP during the start does not end a proxy, and does end an operator's command", async () => {
  const proxy = sighupEarly(deployment.flags);
  await until(() => proxy.stdout.includes('"ready"') || proxy.child.signalCode !== null);
  expect((await proxy.stop('SIGTERM')).status).toBe(0);
  expect(await once(sighupEarly(['status', ...deployment.sentinelFlags]).child, 'exit')).toEqual([
    null,
    'SIGHUP',
  ]);
});
