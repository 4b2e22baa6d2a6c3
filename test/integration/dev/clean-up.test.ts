import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { createServer } from 'node:net';
import { dirname } from 'node:path';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { describe, expect, it, onTestFinished } from 'vitest';
import type { Driver, Launch, Server } from '../../../src/tools/dev/driver.js';
import { processDriver } from '../../../src/tools/dev/process-driver.js';
import { listening } from '../../support/listening.js';
import { until } from '../../support/poll.js';
import { startTopology, testDriver } from '../../support/topology.js';

/** The tests' driver, with a hook before each launch and a record of what ran. */
async function watchedDriver(before: (launch: Launch) => unknown = () => {}) {
  const inner = await testDriver();
  const launched: { server: Server; folder: string }[] = [];
  const driver: Driver = {
    async launch(launch) {
      await before(launch);
      const server = await inner.launch(launch);
      launched.push({ server, folder: launch.folder });
      return server;
    },
  };
  return { driver, launched };
}

describe('nothing is left', () => {
  it('after stop, with a node frozen and another restarting', async () => {
    const topology = await startTopology({ buckets: ['a'] });
    const nodes = [...topology.nodes('a'), ...topology.sentinels];
    const addresses = nodes.map((node) => node.address);
    expect(await listening(addresses)).toEqual(addresses);

    await nodes[0].freeze();
    const restart = nodes[1].restart().catch((error) => error.message);
    await topology.stop();
    await topology.stop();

    expect(await restart).toBe('The topology has been stopped');
    expect(await listening(addresses)).toEqual([]);
    expect(existsSync(dirname(nodes[0].folder))).toBe(false);
  });

  it('after a start that fails half way', async () => {
    const { driver, launched } = await watchedDriver();
    const start = startTopology({ driver, sentinels: 1, sentinelConfig: ['sentinel no-such-setting'] });
    await expect(start).rejects.toThrow(/sentinel on .* did not start/);
    expect(launched.map(({ server }) => server.running)).toEqual([false, false, false]);
    expect(existsSync(dirname(launched[0].folder))).toBe(false);
  });

  it.each<[string, (child: ChildProcess) => unknown]>([
    ['Ctrl-C', (child) => child.kill('SIGINT')],
    ['SIGKILL', (child) => child.kill('SIGKILL')],
    ['an uncaught exception', (child) => child.stdin?.write('throw\n')],
  ])('after %s', async (_, end) => {
    const script = fileURLToPath(new URL('abandoned-topology.ts', import.meta.url));
    const child = spawn(process.execPath, ['--import', 'tsx', script]);
    onTestFinished(() => void child.kill('SIGKILL'));
    const [line] = await once(createInterface(child.stdout), 'line');
    const { addresses, folder } = JSON.parse(line);
    expect(await listening(addresses)).toHaveLength(3);
    expect(existsSync(folder)).toBe(true);

    end(child);
    await until(async () => (await listening(addresses)).length === 0, { what: 'the servers to end' });
    await until(() => !existsSync(folder), { what: 'the folder to go' });
  });
});

describe('a start', () => {
  it('moves to other ports when one is taken at the last moment', async () => {
    const otherServer = createServer((socket) => socket.destroy());
    onTestFinished(() => void otherServer.close());
    let taken = 0;
    const { driver } = await watchedDriver(async ({ folder }) => {
      if (taken) return;
      taken = Number(folder.split('-').at(-1));
      await once(otherServer.listen(taken, '127.0.0.1'), 'listening');
    });
    const topology = await startTopology({ driver, buckets: ['a'], sentinels: 1 });
    onTestFinished(() => topology.stop());

    const master = await topology.master('a');
    expect(otherServer.listening).toBe(true);
    expect(master.address.port).not.toBe(taken);
    expect(await master.call('PING')).toBe('PONG');
  });

  it('names a program that is missing', async () => {
    const start = startTopology({ driver: processDriver, commandPrefix: ['no-such-program'] });
    await expect(start).rejects.toThrow('Cannot run no-such-program: it is not installed');
  });
});
