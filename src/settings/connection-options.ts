import type { Credentials, ServerAccess } from '../common/access.js';
import { messageOf } from '../common/errors.js';
import type { ProxyOptions } from '../common/options.js';
import type { ServerKind } from './schema.js';
import type { Settings } from './settings.js';
import { readTextFile, UNDECODABLE } from './text-file.js';
import { outgoingTls } from './tls-files.js';

export type ConnectionOptions = Pick<ProxyOptions, 'sentinels' | 'sentinelAccess' | 'redisAccess'>;

/** Returns the options for connecting to the Sentinels and to Redis. Reads the files that the settings name. */
export function connectionOptions(settings: Settings): ConnectionOptions {
  return {
    sentinels: settings.get('sentinel-addr'),
    sentinelAccess: accessTo(settings, 'sentinel'),
    redisAccess: accessTo(settings, 'redis'),
  };
}

function accessTo(settings: Settings, server: ServerKind): ServerAccess {
  return { credentials: credentialsFor(settings, server), tls: outgoingTls(settings, server) };
}

function credentialsFor(settings: Settings, server: ServerKind): Credentials | undefined {
  const username = settings.get(`${server}-username`);
  const password = passwordFor(settings, server);
  if (password !== undefined) return { username, password };
  if (username === undefined) return undefined;
  throw settings.error(`${server}-username`, `needs ${server}-password or ${server}-password-file as well`);
}

/**
 * Returns the password, or the content of the password file. If both are given, the source with the higher
 * precedence wins.
 */
function passwordFor(settings: Settings, server: ServerKind): string | undefined {
  const [direct, inFile] = [`${server}-password`, `${server}-password-file`] as const;
  const path = settings.get(inFile);
  if (path === undefined || settings.rank(direct) > settings.rank(inFile)) return settings.get(direct);
  if (settings.rank(direct) === settings.rank(inFile) && settings.get(direct) !== undefined) {
    throw settings.error(inFile, `give either this or ${direct}, not both`);
  }
  // The messages leave the path out: it may be the password itself, given to the wrong setting.
  let password: string;
  try {
    password = readTextFile(path).replace(/[\r\n]+$/, '');
  } catch (error) {
    throw settings.error(inFile, `cannot read the file: ${messageOf(error)}`);
  }
  if (password === '') throw settings.error(inFile, 'the file is empty');
  if (/[\r\n]/.test(password)) throw settings.error(inFile, 'the file has more than one line');
  if (password.includes(UNDECODABLE)) throw settings.error(inFile, 'the file is not UTF-8 or UTF-16 text');
  return password;
}
