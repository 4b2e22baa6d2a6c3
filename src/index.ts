/** Runs a proxy inside another program. The types here need neither Node's nor those of any dependency. */

import { startProxy } from './app/proxy.js';
import type { ListenAddress } from './common/address.js';
import { createLogger } from './log/logger.js';
import { type KeyferrySettings, settingsOf } from './settings/from-code.js';
import { proxyOptions } from './settings/proxy-options.js';
import { reload } from './settings/reload.js';

export { OperatorError } from './common/errors.js';
export type { KeyferrySettings, ListenAddress };

export interface StartOptions {
  /** Receives the log, one JSON line at a time. Defaults to standard output. */
  readonly logTo?: { write(line: string): unknown } | undefined;
  /** Aborts the wait for the servers. The signal has no effect once the proxy is ready. */
  readonly signal?: ({ readonly aborted: boolean; readonly reason?: unknown } & AbortEvents) | undefined;
}

/** The methods of an AbortSignal that `start` uses. */
interface AbortEvents {
  addEventListener(type: 'abort', listener: () => void): void;
  removeEventListener(type: 'abort', listener: () => void): void;
}

export interface Keyferry {
  /** `{ host, port }`, with the real port when port 0 was asked for, or `{ path }`. */
  readonly address: ListenAddress;
  /** The address of the HTTP listener, when `http-addr` is given. */
  readonly httpAddress: ListenAddress | undefined;
  /**
   * Reloads as SIGHUP does, with `changes` applied over the current settings. Resolves with the names of the
   * changed settings that need a restart. If the promise rejects, nothing has changed.
   */
  reload(changes?: KeyferrySettings): Promise<string[]>;
  /** Stops accepting clients, gives commands in flight `shutdown-timeout` to finish, and closes every connection. */
  stop(): Promise<void>;
}

/**
 * Starts a proxy, waits for servers that are not up yet, and resolves once the proxy serves commands. Rejects with an
 * OperatorError for settings that the command line would refuse. Reads no environment variable and handles no signal.
 */
export async function start(
  given: KeyferrySettings,
  { logTo, signal }: StartOptions = {},
): Promise<Keyferry> {
  const settings = settingsOf(given);
  if (settings.get('workers') !== 1)
    throw settings.error(
      'workers',
      'a proxy that is started from code runs in that one process; set it to 1',
    );
  const log = await createLogger(settings.get('log-level'), logTo && false, logTo);
  const proxy = await startProxy(proxyOptions(settings, log));
  try {
    await unlessAborted(proxy.ready, signal);
  } catch (error) {
    await proxy.close(0);
    throw error;
  }

  let current = { ...given };
  let lastReload: Promise<unknown> = Promise.resolve();
  let stopping: Promise<void> | undefined;
  const reloadWith = async (changes: KeyferrySettings): Promise<string[]> => {
    const next = { ...current, ...changes };
    const waiting = await reload(
      { settings, configPath: next.config, load: () => settingsOf(next), log },
      proxy,
    );
    current = next;
    return waiting;
  };
  return {
    address: proxy.address,
    httpAddress: proxy.httpAddress,
    reload(changes = {}) {
      const run = lastReload.then(() => reloadWith(changes));
      lastReload = run.catch(() => {});
      return run;
    },
    stop() {
      stopping ??= proxy.close(settings.get('shutdown-timeout'));
      return stopping;
    },
  };
}

function unlessAborted(work: Promise<void>, signal: StartOptions['signal']): Promise<void> {
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal?.reason);
    if (signal?.aborted) abort();
    signal?.addEventListener('abort', abort);
    work.then(resolve, reject).finally(() => signal?.removeEventListener('abort', abort));
  });
}
