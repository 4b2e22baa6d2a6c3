import { statSync } from 'node:fs';
import { isDeepStrictEqual } from 'node:util';
import type { Logger } from 'pino';
import { messageOf, OperatorError } from '../common/errors.js';
import type { RunningProxy } from '../common/options.js';
import { coalesced } from '../common/wait.js';
import { proxyOptions } from './proxy-options.js';
import { hasType, SETTING_NAMES, type SettingName } from './schema.js';
import type { Settings } from './settings.js';
import { file } from './value-types.js';

const RELOADED = /^(log-level|(redis|sentinel)-(username|password|password-file|tls-(verify|\w+-file)))$/;
/**
 * A reload can change these settings to another file. Adding or removing one needs a restart, because that
 * changes how clients must connect.
 */
const LISTENER_FILE = /^(http-)?tls-[\w-]+-file$/;

export interface ReloadSource {
  /** The settings that the proxy was started with. */
  readonly settings: Settings;
  readonly configPath: string | undefined;
  /** Reads the settings again. */
  load(): Settings;
  readonly log: Logger;
}

function needsRestart(name: SettingName, running: Settings, wanted: Settings): boolean {
  if (RELOADED.test(name)) return false;
  const [before, after] = [running.get(name), wanted.get(name)];
  if (LISTENER_FILE.test(name)) return (before === undefined) !== (after === undefined);
  return !isDeepStrictEqual(before, after);
}

/**
 * Returns whether a path is a pipe, device or socket, which a reload must not read. A pipe has been read to
 * its end already, and opening a pipe that has no writer would block the whole proxy.
 */
function isPipe(path: unknown): boolean {
  try {
    const stats = statSync(String(path));
    return stats.isFIFO() || stats.isCharacterDevice() || stats.isSocket();
  } catch {
    return false;
  }
}

/**
 * Applies the settings that can change while the proxy runs, and returns the names of the changed settings
 * that need a restart. If the promise rejects, nothing has changed.
 */
export async function reload(source: ReloadSource, proxy: RunningProxy): Promise<SettingName[]> {
  const { configPath, log } = source;
  const notAFile = 'is a pipe or a device, which cannot be read again';
  if (configPath !== undefined && isPipe(configPath)) throw new OperatorError(`${configPath} ${notAFile}`);
  const wanted = source.load();
  const piped = SETTING_NAMES.find(
    (name) => hasType(name, file) && wanted.get(name) !== undefined && isPipe(wanted.get(name)),
  );
  if (piped !== undefined) throw wanted.error(piped, notAFile);

  await proxy.reload(proxyOptions(wanted, log));
  const waiting = SETTING_NAMES.filter((name) => needsRestart(name, source.settings, wanted));
  if (waiting.length > 0) log.warn({ settings: waiting }, 'these settings change only with a restart');
  // The line is logged if the old or the new level allows it, so that a change of level is seen.
  const level = wanted.get('log-level');
  if (!log.isLevelEnabled('info')) log.level = level;
  log.info({ logLevel: level }, 'reloaded');
  log.level = level;
  return waiting;
}

/** Reloads on each SIGHUP. Call it as the proxy starts, because SIGHUP ends a process that has no listener. */
export function reloadOnHangup(source: ReloadSource, starting: Promise<RunningProxy>): void {
  const run = coalesced(async () => {
    try {
      await reload(source, await starting);
    } catch (error) {
      source.log.error({ problem: messageOf(error) }, 'not reloaded; the old settings stay in force');
    }
  });
  process.on('SIGHUP', () => void run());
}
