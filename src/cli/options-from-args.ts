import type { Logger } from 'pino';
import type { ProxyOptions } from '../common/options.js';
import { proxyOptions } from '../settings/proxy-options.js';
import { SETTING_NAMES } from '../settings/schema.js';
import { createParser, rejectStrayWords, rejectUnknownFlags, settingOptions, yargsOptions } from './flags.js';
import { loadSettings } from './load-settings.js';

/**
 * Returns the options that `keyferry ...argv` would run with in an empty environment. Throws an OperatorError
 * for bad arguments.
 */
export function proxyOptionsFromArgs(argv: readonly string[], log: Logger): ProxyOptions {
  const options = settingOptions(SETTING_NAMES);
  rejectUnknownFlags(argv, options);
  const flags = createParser(argv).help(false).version(false).options(yargsOptions(options)).parseSync();
  rejectStrayWords(flags, 0);
  return proxyOptions(loadSettings(flags, {}), log);
}
