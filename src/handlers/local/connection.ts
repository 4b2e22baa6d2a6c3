/** Commands about the client's own connection. */
import {
  type ConnectionSettings,
  hello as helloRequest,
  type Login,
} from '../../backend/connection-settings.js';
import { NOT_AN_INTEGER, SYNTAX_ERROR } from '../../commands/errors.js';
import { EMPTY } from '../../common/bytes.js';
import { parseInteger } from '../../resp/bytes.js';
import { bulk, integer, nil, OK, ReplyError, simple } from '../../resp/encode.js';
import { isError, isErrorWith, pairsOf, textOf, withElements } from '../../resp/frames.js';
import { CommandPermit } from '../../session/rights/permit.js';
import type { Handler, ProxySession } from '../context.js';
import { askAnyServer, requirePermission } from './permission.js';

const NOAUTH_HELLO =
  'NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO AUTH <user> <pass> ' +
  'option can be used to authenticate the client and select the RESP protocol version at the same time';

/**
 * Changes the client's user, protocol or database if Redis accepts the change. `request` runs on a shared connection
 * that already has the new settings, so it changes nothing there. The client switches only if it succeeds.
 */
async function changeSettings(
  session: ProxySession,
  change: Partial<ConnectionSettings>,
  request: Buffer,
): Promise<Buffer> {
  const { sharedConnections } = session.context;
  const connections = sharedConnections.acquire({
    ...session.connectionSettings,
    ...(change.db !== undefined && { selector: undefined }),
    ...change,
  });
  const call = await askAnyServer(session, connections, connections.connectionSettings, request);
  // A wrong password in AUTH leaves the client as it was.
  const reply = change.login === undefined ? session.replyOf(call) : call.replyBytes();
  if (isError(reply)) {
    sharedConnections.release(connections, false);
    const { login, db, selector } = session.connectionSettings;
    // A user may be in a database without being allowed to select it.
    if (
      change.login !== undefined &&
      change.selector === undefined &&
      db !== 0 &&
      isErrorWith(reply, 'NOPERM')
    ) {
      return changeSettings(session, { ...change, selector: selector ?? { login } }, request);
    }
    throw new ReplyError(textOf(reply));
  }
  session.authenticated = true;
  await session.switchTo(connections);
  return reply;
}

function checkPrintable(text: string, what: string): string {
  if (/[^!-~]/.test(text))
    throw new ReplyError(`ERR ${what} cannot contain spaces, newlines or special characters.`);
  return text;
}

export const auth: Handler = (session, { frame }) => {
  if (frame.count > 3) throw new ReplyError(SYNTAX_ERROR);
  const login = {
    user: frame.count === 3 ? frame.text(1) : 'default',
    password: frame.text(frame.count - 1),
  };
  return changeSettings(session, { login }, frame.bytes());
};

export const hello: Handler = async (session, { frame }) => {
  const protocol = frame.count > 1 ? parseInteger(frame.text(1)) : session.protocol;
  if (protocol === undefined) throw new ReplyError('ERR Protocol version is not an integer or out of range');
  if (protocol !== 2 && protocol !== 3) throw new ReplyError('NOPROTO unsupported protocol version');

  let login: Login | undefined;
  let name: string | undefined;
  for (let i = 2; i < frame.count; i++) {
    if (frame.word(i) === 'auth' && i + 2 < frame.count)
      login = { user: frame.text(++i), password: frame.text(++i) };
    else if (frame.word(i) === 'setname' && i + 1 < frame.count)
      name = checkPrintable(frame.text(++i), 'Client names');
    else throw new ReplyError(`ERR Syntax error in HELLO option '${frame.text(i)}'`);
  }
  if (login === undefined && !session.authenticated) throw new ReplyError(NOAUTH_HELLO);

  const change: Partial<ConnectionSettings> = login === undefined ? { protocol } : { protocol, login };
  const reply = await changeSettings(session, change, helloRequest({ login, protocol, db: 0 }));
  session.name = name ?? session.name;
  const ours: Record<string, Buffer> = {
    id: integer(session.id),
    mode: bulk('standalone'),
    role: bulk('master'),
  };
  return withElements(
    reply,
    pairsOf(reply).flatMap(([field, value]) => [field, ours[textOf(field)] ?? value]),
  );
};

export const select: Handler = (session, { frame }) => {
  const db = parseInteger(frame.text(1));
  if (db === undefined) throw new ReplyError(NOT_AN_INTEGER);
  return changeSettings(session, { db }, frame.bytes());
};

export const reset: Handler = async (session, _command, slot) => {
  slot.muted = false;
  const { sharedConnections, authProbe, lendLogin } = session.context;
  session.dropState();
  session.name = '';
  session.replyMode = 'on';
  session.setReadsFromReplicas(session.context.readsFromReplicas);
  await session.switchTo(sharedConnections.acquire(session.initialSettings));
  session.authenticated = lendLogin() !== undefined || (await authProbe.isOpen());
  return simple('RESET');
};

/** Runs READONLY and READWRITE. */
export const readFrom: Handler = async (session, command) => {
  const { router, topology } = session.context;
  const { spec } = command;
  // READONLY gets a dry run, because running it would change the shared connection.
  if (spec.name === 'readwrite') await requirePermission(session, 'READWRITE');
  else await new CommandPermit(session, [command]).check();
  session.setReadsFromReplicas(spec.name === 'readonly');
  if (session.readsFromReplicas)
    await Promise.all(router.buckets.map((bucket) => topology.replicasOf(bucket).checked));
  return OK;
};

export const quit: Handler = (session) => {
  session.transport.finish();
  return OK;
};

export const id: Handler = async (session) => {
  await requirePermission(session, 'CLIENT', 'ID');
  return integer(session.id);
};

export const setName: Handler = async (session, { frame }) => {
  await requirePermission(session, 'CLIENT', 'SETNAME', 'not a name');
  session.name = checkPrintable(frame.text(2), 'Client names');
  return OK;
};

export const getName: Handler = async (session) => {
  await requirePermission(session, 'CLIENT', 'GETNAME');
  return session.name === '' ? nil(session.protocol) : bulk(session.name);
};

export const setInfo: Handler = (session, { frame }) => {
  const attribute = frame.word(2);
  if (attribute !== 'lib-name' && attribute !== 'lib-ver') {
    throw new ReplyError(`ERR Unrecognized option '${frame.text(2)}'`);
  }
  session[attribute === 'lib-name' ? 'libraryName' : 'libraryVersion'] = checkPrintable(
    frame.text(3),
    frame.text(2),
  );
  return OK;
};

export const reply: Handler = async (session, { frame }, slot) => {
  await requirePermission(session, 'CLIENT', 'REPLY', 'ON');
  const mode = frame.word(2);
  if (mode !== 'on' && mode !== 'off' && mode !== 'skip') throw new ReplyError(SYNTAX_ERROR);
  if (mode !== 'skip' || session.replyMode !== 'off') session.replyMode = mode;
  slot.muted = false;
  return mode === 'on' ? OK : EMPTY;
};

export const noEvict: Handler = async (session, { frame }) => {
  await requirePermission(session, 'CLIENT', 'NO-EVICT', 'OFF');
  if (frame.word(2) !== 'on' && frame.word(2) !== 'off') throw new ReplyError(SYNTAX_ERROR);
  session.noEvict = frame.word(2) === 'on';
  return OK;
};
