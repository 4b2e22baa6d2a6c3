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
/** These can name another file. Giving or dropping one changes what clients must speak. */
const LISTENER_FILE = /^(http-)?tls-[\w-]+-file$/;

export interface ReloadSource {
  /** What the proxy was started with. */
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

/** A pipe has nothing more to give, and opening one that has no writer would stop the whole proxy. */
function isPipe(path: unknown): boolean {
  try {
    const stats = statSync(String(path));
    return stats.isFIFO() || stats.isCharacterDevice() || stats.isSocket();
  } catch {
    return false;
  }
}

/**
 * Applies what can change while the proxy runs, and returns the names of the changed settings that cannot.
 * If it throws, nothing has changed.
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
  // Under the more talkative of the two levels, so that a change between them is always seen.
  const level = wanted.get('log-level');
  if (!log.isLevelEnabled('info')) log.level = level;
  log.info({ logLevel: level }, 'reloaded');
  log.level = level;
  return waiting;
}

/** Call it as the proxy starts: with no listener, SIGHUP ends the process. */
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
