import { OperatorError } from '../common/errors.js';
import { readConfigFile } from '../settings/config-file.js';
import { CONFIG_VARIABLE, type Environment, readEnvironment } from '../settings/environment.js';
import { Settings } from '../settings/settings.js';
import { type Flags, flagEntries, flagText } from './flags.js';

export function configPathOf(flags: Flags, environment: Environment): string | undefined {
  return flagText(flags, 'config') ?? (environment[CONFIG_VARIABLE] || undefined);
}

/** Loads the settings. A flag overrides the environment, which overrides the config file. */
export function loadSettings(flags: Flags, environment: Environment): Settings {
  const path = configPathOf(flags, environment);
  if (path === '') throw new OperatorError('--config: needs a value');
  const file = path === undefined ? [] : readConfigFile(path);
  return new Settings([file, readEnvironment(environment), flagEntries(flags)]);
}
