import type { MultiMode, ProxyOptions } from '../../common/options.js';
import { createLogger } from '../../log/logger.js';
import { httpOptions, localOptions, multiMode } from '../../settings/proxy-options.js';
import { CONNECTION_SETTINGS, SETTING_NAMES, type SettingName } from '../../settings/schema.js';
import type { DevTopology } from '../../tools/dev/settings.js';
import { settingOptions } from '../flags.js';
import { loadSettings } from '../load-settings.js';
import type { Command } from './command.js';

/** The settings that `dev` does not take, because it names and configures its own servers. */
const TOPOLOGY_SETTINGS: readonly SettingName[] = [
  ...CONNECTION_SETTINGS,
  'single-bucket',
  'bucket-name',
  'redis-addr',
  'locator-master-name',
];

const HTTP_ADDRESS = { host: '127.0.0.1', port: 36380 };

function shardingFor({ buckets, locator, seeds }: DevTopology, multi: MultiMode): ProxyOptions['sharding'] {
  if (seeds !== undefined) return { mode: 'cluster', seeds };
  if (locator === undefined) return { mode: 'single', bucket: buckets[0] ?? '' };
  return { ...multi, locatorName: locator, seedBuckets: buckets };
}

export const dev: Command = {
  usage: 'dev',
  summary: 'Try keyferry with throwaway servers on this machine',
  description:
    'Starts Redis servers, Sentinels and a proxy on this machine, and prints commands to try. The servers use free loopback ports and temporary folders. Ctrl-C stops everything and deletes the data. redis-server must be on the PATH.',
  options: settingOptions(
    SETTING_NAMES.filter((name) => !TOPOLOGY_SETTINGS.includes(name) && name !== 'workers'),
    { mode: 'multi', 'http-addr': `port ${HTTP_ADDRESS.port}, or a free one`, 'shutdown-timeout': '1s' },
  ),

  async run(flags, { environment, stdout }) {
    const settings = loadSettings(flags, environment);
    // All settings are checked before the first server starts.
    const local = localOptions(settings, await createLogger(settings.get('log-level')));
    const multi = multiMode(settings);
    const http = local.http ?? { ...httpOptions(settings, HTTP_ADDRESS), orAnyPort: true };

    // A second signal does not cut the clean-up short: under npm, one Ctrl-C arrives twice.
    const stop = new AbortController();
    for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const) process.on(signal, () => stop.abort());

    const [{ runDev }, { startProxy }] = await Promise.all([
      import('../../tools/dev/run.js'),
      import('../../app/proxy.js'),
    ]);
    await runDev({
      mode: settings.isGiven('mode') ? settings.get('mode') : 'multi',
      https: http.tls !== undefined,
      stop: stop.signal,
      print: (text) => stdout(`${text}\n`),
      async startProxy(topology) {
        const proxy = await startProxy({
          ...local,
          http,
          sentinels: topology.sentinels,
          sentinelAccess: {},
          redisAccess: {},
          sharding: shardingFor(topology, multi),
        });
        if (!settings.isGiven('shutdown-timeout')) return proxy;
        const timeout = settings.get('shutdown-timeout');
        return { ...proxy, close: () => proxy.close(timeout) };
      },
    });
  },
};
