import { availableParallelism, constants } from 'node:os';
import { fileURLToPath } from 'node:url';
import type { ProxyOptions, RunningProxy } from '../../common/options.js';
import { createLogger, relayLine } from '../../log/logger.js';
import { exampleConfig } from '../../settings/example.js';
import { proxyOptions } from '../../settings/proxy-options.js';
import { reloadOnHangup } from '../../settings/reload.js';
import { SETTING_NAMES } from '../../settings/schema.js';
import type { Settings } from '../../settings/settings.js';
import { settingOptions } from '../flags.js';
import { configPathOf, loadSettings } from '../load-settings.js';
import type { Command } from './command.js';

const STOP_SIGNALS = ['SIGTERM', 'SIGINT'] as const;
type StopSignal = (typeof STOP_SIGNALS)[number];

export const serve: Command = {
  usage: '$0',
  isService: true,
  summary: 'Run the proxy',
  description:
    'keyferry is a sharding proxy for Redis. Clients use it as one Redis server, while it spreads their keys over several masters and follows those through failovers. With no command, keyferry runs the proxy until SIGTERM or SIGINT, and reloads its credentials and certificates on SIGHUP.',
  options: {
    example: { help: 'Print a commented config file for --mode, and exit.' },
    ...settingOptions(SETTING_NAMES),
  },

  async run(flags, { environment, stdout }) {
    const settings = loadSettings(flags, environment);
    if (flags.example) return stdout(exampleConfig(settings.get('mode')));

    const log = await createLogger(settings.get('log-level'));
    const options = proxyOptions(settings, log);
    const stopped = firstStopSignal();
    const starting = start(options, settings);
    const load = () => loadSettings(flags, environment);
    reloadOnHangup({ settings, configPath: configPathOf(flags, environment), load, log }, starting);
    const proxy = await starting;
    try {
      // A signal also ends the wait for Sentinel, and the result of `ready` is then ignored.
      const signal = await Promise.race([stopped, proxy.ready.then(() => stopped)]);
      log.info({ signal }, 'shutting down');
    } catch (error) {
      await proxy.close(0);
      throw error;
    }
    await proxy.close(settings.get('shutdown-timeout'));
  },
};

/** Starts the proxy in this process, or starts worker processes if more than one is wanted. */
async function start(options: ProxyOptions, settings: Settings): Promise<RunningProxy> {
  const wanted = settings.get('workers');
  const count = wanted === 'auto' ? availableParallelism() : wanted;
  if (count === 1) return (await import('../../app/proxy.js')).startProxy(options);
  const { startWorkers } = await import('../../workers/primary.js');
  return startWorkers(options, {
    count,
    program: fileURLToPath(new URL('../worker-main.js', import.meta.url)),
    onLogLine: (line) => relayLine(options.log, line),
    shutdownMs: settings.get('shutdown-timeout'),
  });
}

/**
 * Resolves with the first stop signal. A second signal ends the process at once, with the exit status that a
 * shell reports for that signal.
 */
function firstStopSignal(): Promise<StopSignal> {
  return new Promise((resolve) => {
    let stopping = false;
    for (const signal of STOP_SIGNALS) {
      process.on(signal, () => {
        if (stopping) process.exit(128 + constants.signals[signal]);
        stopping = true;
        resolve(signal);
      });
    }
  });
}
