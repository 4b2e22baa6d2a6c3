import { expect, it, onTestFinished } from 'vitest';
import { runProgram } from '../../../src/cli/program.js';
import { formatAddress } from '../../../src/common/address.js';
import { type DevOptions, runDev } from '../../../src/tools/dev/run.js';
import type { DevTopology } from '../../../src/tools/dev/settings.js';
import { listening } from '../../support/listening.js';
import { until } from '../../support/poll.js';

/** Runs `runDev` with a stand-in for the proxy, and records what happens to it. */
function dev(mode: DevOptions['mode'], ready = () => Promise.resolve()) {
  const stop = new AbortController();
  const seen = { output: '', topology: undefined as DevTopology | undefined, sentinelsUpAtClose: -1 };
  const done = runDev({
    mode,
    stop: stop.signal,
    print: (text) => {
      seen.output += `${text}\n`;
    },
    async startProxy(topology) {
      seen.topology = topology;
      return {
        address: { host: '127.0.0.1', port: 1234 },
        ready: ready(),
        async close() {
          seen.sentinelsUpAtClose = (await listening(topology.sentinels)).length;
        },
      };
    },
  });
  onTestFinished(async () => {
    stop.abort();
    await Promise.allSettled([done]);
  });
  return { stop, seen, done };
}

it.each([
  ['multi', { buckets: ['bucket-1', 'bucket-2', 'bucket-3'], locator: 'locator' }],
  ['single', { buckets: ['bucket-1'], locator: undefined }],
] as const)('in %s mode says what to try, then closes the proxy before the servers', async (mode, names) => {
  const { stop, seen, done } = dev(mode);
  await until(() => seen.output.includes('is ready on 127.0.0.1:1234'));
  const topology = await until(() => seen.topology);
  expect(topology).toMatchObject(names);
  expect(seen.output).toContain('redis-cli -p 1234 SET');
  expect(seen.output).toContain(`redis-cli -p ${topology.sentinels[0].port} SENTINEL FAILOVER`);

  stop.abort();
  await done;
  expect(seen.sentinelsUpAtClose).toBe(3);
  expect(await listening(topology.sentinels)).toEqual([]);
});

it('starts servers in which keyferry check finds no fault', async () => {
  const { seen } = dev('multi');
  const { sentinels, buckets } = await until(() => seen.topology);
  const flags = ['--sentinel-addr', sentinels.map(formatAddress).join(), '--bucket-name', buckets.join()];
  let output = '';
  const print = (text) => (output += text);
  await runProgram(['check', '--timeout=10s', ...flags], { environment: {}, stdout: print, stderr: print });
  expect(output).toBe('3 Sentinels and 8 Redis servers answered: 0 errors and 0 warnings.\n');
});

it('starts no proxy when stopped while the servers start', async () => {
  const { stop, seen, done } = dev('single');
  stop.abort();
  await done;
  expect(seen.topology).toBeUndefined();
});

it('stops while the proxy is not yet ready', async () => {
  const { stop, seen, done } = dev('single', () => new Promise(() => {}));
  const { sentinels } = await until(() => seen.topology);
  stop.abort();
  await done;
  expect(seen.output).not.toContain('is ready');
  expect(await listening(sentinels)).toEqual([]);
});

it('stops the servers when the proxy fails', async () => {
  const { seen, done } = dev('single', () => Promise.reject(new Error('no such master')));
  await expect(done).rejects.toThrow('no such master');
  expect(await listening((await until(() => seen.topology)).sentinels)).toEqual([]);
});

it('in cluster mode starts three masters and three replicas, and leaves none running', async () => {
  const { stop, seen, done } = dev('cluster');
  await until(() => seen.output.includes('CLUSTER FAILOVER'), { timeout: 40_000 });
  const { seeds } = seen.topology;
  expect(await listening(seeds)).toHaveLength(6);
  stop.abort();
  await done;
  expect(await listening(seeds)).toEqual([]);
});
