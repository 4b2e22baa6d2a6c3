import { OperatorError } from '../common/errors.js';
import { hasType, SETTING_NAMES } from './schema.js';
import type { Entry } from './settings.js';
import { nearest, shownName } from './suggest.js';
import { secret } from './value-types.js';

export type Environment = Readonly<Record<string, string | undefined>>;

const PREFIX = 'KEYFERRY_';
export const CONFIG_VARIABLE = 'KEYFERRY_CONFIG';

const NOT_SETTINGS: readonly RegExp[] = [
  /^KEYFERRY_TEST_/,
  // Only "keyferry import" reads these variables.
  /^KEYFERRY_SOURCE_/,
  // Kubernetes sets these variables in every pod for each service named keyferry or keyferry-something.
  /_SERVICE_(?:HOST|PORT(?:_\w+)?)$/,
  /_PORT(?:_\d+_(?:TCP|UDP|SCTP)(?:_PROTO|_PORT|_ADDR)?)?$/,
];

function variableOf(name: string): string {
  return PREFIX + name.toUpperCase().replaceAll('-', '_');
}

export function readEnvironment(environment: Environment): Entry[] {
  const entries: Entry[] = [];
  for (const [variable, text] of Object.entries(environment)) {
    // Compose files and unit files pass an empty string for a variable that nobody set.
    if (!variable.startsWith(PREFIX) || variable === CONFIG_VARIABLE || !text) continue;
    const name = SETTING_NAMES.find((candidate) => variableOf(candidate) === variable);
    if (name !== undefined) {
      // A password loses only trailing newlines, which `echo` adds to a secret. Its spaces are kept.
      const value = hasType(name, secret) ? text.replace(/[\r\n]+$/, '') : text.trim();
      entries.push({ name, text: value, origin: variable });
    } else if (!NOT_SETTINGS.some((pattern) => pattern.test(variable))) {
      const near = variableOf(nearest(variable.slice(PREFIX.length), [...SETTING_NAMES, 'config']));
      throw new OperatorError(`unknown environment variable ${shownName(variable)}; the nearest is ${near}`);
    }
  }
  return entries;
}
