/** Answers the commands that clients send when they connect, while no server can be asked. */
import type { ConnectionSettings } from '../backend/connection-settings.js';
import { wrongArity } from '../commands/errors.js';
import type { Command } from '../commands/spec.js';
import { array, bulk, error, integer, map, OK, ReplyError, simple } from '../resp/encode.js';
import { elementsOf, textOf } from '../resp/frames.js';
import { type Authorizer, type Grant, unknownRights } from './authorizer.js';

const WRONGPASS = 'WRONGPASS invalid username-password pair or user is disabled.';
const NEEDLESS_AUTH =
  'ERR AUTH <password> called without any password configured for the default user. ' +
  'Are you sure your configuration is correct?';

export const versionOf = ({ facts }: Grant): string => facts.buckets[0]?.version ?? '';

function helloReply(grant: Grant, { protocol }: ConnectionSettings): Buffer {
  return map(protocol, {
    server: bulk('redis'),
    version: bulk(versionOf(grant)),
    proto: integer(protocol),
    id: integer(0),
    mode: bulk('standalone'),
    role: bulk('master'),
    modules: array([]),
  });
}

function select(grant: Grant, { db }: ConnectionSettings): Buffer {
  if (!grant.allows(`select|${db}`)) grant.require('select');
  const exists = db >= 0 && grant.facts.buckets.every(({ databases }) => db < databases);
  return exists ? OK : error('ERR DB index is out of range');
}

/** Returns Redis's reply to a request under these connection settings, or undefined if the reply is not known. */
export async function answerHandshake(
  authorizer: Authorizer,
  connectionSettings: ConnectionSettings,
  request: Buffer,
): Promise<Buffer | undefined> {
  if (authorizer.facts === undefined) return undefined;
  const words = elementsOf(request).map((word) => textOf(word).toLowerCase());
  const [name = '', subcommand] = words;
  if (name === 'auth' && words.length === 2 && authorizer.accepts(undefined)) return error(NEEDLESS_AUTH);

  await authorizer.hashPassword(connectionSettings.login);
  if (!authorizer.accepts(connectionSettings.login))
    return error(connectionSettings.login ? WRONGPASS : 'NOAUTH Authentication required.');
  const grant = authorizer.find(connectionSettings.login);
  if (grant === undefined) return error(unknownRights().message);
  try {
    if (name === 'select') return select(grant, connectionSettings);
    if (name === 'auth' || name === 'hello') {
      // The connection that is opened later with these settings must be allowed to select its database.
      if (connectionSettings.db !== 0 && connectionSettings.selector === undefined)
        select(grant, connectionSettings);
      return name === 'auth' ? OK : helloReply(grant, connectionSettings);
    }
    if (name !== 'client' || !/^(id|setname|getname|reply|no-evict)$/.test(subcommand ?? ''))
      return undefined;
    grant.require(`client|${subcommand}`);
    return OK;
  } catch (problem) {
    if (problem instanceof ReplyError) return error(problem.message);
    throw problem;
  }
}

export const isPingOrEcho = ({ spec }: Command): boolean => spec.name === 'ping' || spec.name === 'echo';

export function answerPingOrEcho({ spec, frame }: Command, grant: Grant): Buffer {
  grant.require(spec.name);
  if (frame.count > 2) throw new ReplyError(wrongArity(spec.name));
  return frame.count === 2 ? bulk(frame.arg(1)) : simple('PONG');
}
