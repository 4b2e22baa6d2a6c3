/** CLIENT subcommands that list or affect the proxy's clients. */
import { NOT_AN_INTEGER, SYNTAX_ERROR } from '../../commands/errors.js';
import { parseInteger } from '../../resp/bytes.js';
import { integer, OK, ReplyError, request, verbatim } from '../../resp/encode.js';
import { isErrorWith, textOf } from '../../resp/frames.js';
import type { RequestFrame } from '../../resp/request-frame.js';
import { anyServer } from '../../routing/choose.js';
import type { Handler, Session } from '../session.js';
import { requirePermission } from './permission.js';

type Filter = (client: Session) => boolean;

const userOf = (client: Session): string => client.profile.login?.user ?? 'default';
const secondsSince = (time: number): number => Math.floor((Date.now() - time) / 1000);

function flagsOf(client: Session): string {
  const flags = {
    O: client.monitor,
    P: client.subscriptions,
    x: client.transaction,
    b: client.blocked.length > 0,
    t: client.tracking,
    R: client.tracking?.redirectBroken,
    B: client.tracking?.settings.broadcast,
    U: client.peer.isUnixSocket,
    r: client.readsFromReplicas,
    e: client.noEvict,
  };
  return (
    Object.entries(flags)
      .map(([letter, on]) => (on ? letter : ''))
      .join('') || 'N'
  );
}

function describe(client: Session): string {
  const { peer, subscriptions, transaction, replies } = client;
  const fields = {
    id: client.id,
    addr: peer.address,
    laddr: peer.localAddress,
    fd: -1,
    name: client.name,
    age: secondsSince(client.createdAt),
    idle: secondsSince(client.lastActiveAt),
    flags: flagsOf(client),
    db: client.profile.db,
    sub: subscriptions?.names.subscribe.size ?? 0,
    psub: subscriptions?.names.psubscribe.size ?? 0,
    ssub: subscriptions?.names.ssubscribe.size ?? 0,
    multi: transaction?.length ?? -1,
    qbuf: peer.inputSize,
    'qbuf-free': 0,
    'argv-mem': 0,
    'multi-mem': transaction?.bytes ?? 0,
    rbs: 0,
    rbp: 0,
    obl: 0,
    oll: 0,
    omem: peer.outputSize,
    'tot-mem': peer.inputSize + peer.outputSize + replies.bytes + client.stateSize,
    events: peer.outputSize > 0 ? 'rw' : 'r',
    cmd: client.lastCommand?.name ?? 'NULL',
    user: userOf(client),
    redir: client.tracking?.settings.redirect ?? -1,
    resp: client.protocol,
    'lib-name': client.libraryName,
    'lib-ver': client.libraryVersion,
  };
  return `${Object.entries(fields)
    .map(([name, value]) => `${name}=${value}`)
    .join(' ')}\n`;
}

function ofType(frame: RequestFrame, index: number): Filter {
  const type = frame.word(index);
  if (!/^(normal|pubsub|master|replica|slave)$/.test(type)) {
    throw new ReplyError(`ERR Unknown client type '${frame.text(index)}'`);
  }
  return (client) => type === (client.subscriptions === undefined ? 'normal' : 'pubsub');
}

function integerAt(
  frame: RequestFrame,
  index: number,
  problem: string,
  least = Number.NEGATIVE_INFINITY,
): number {
  const value = parseInteger(frame.text(index));
  if (value === undefined || value < least) throw new ReplyError(problem);
  return value;
}

export const info: Handler = async (session) => {
  await requirePermission(session, 'CLIENT', 'INFO');
  return verbatim(session.protocol, describe(session));
};

export const list: Handler = async (session, { frame }) => {
  await requirePermission(session, 'CLIENT', 'LIST', 'ID', '0');
  const { sessions } = session.services;
  let clients = [...sessions.values()];
  if (frame.count === 4 && frame.word(2) === 'type') {
    clients = clients.filter(ofType(frame, 3));
  } else if (frame.count > 3 && frame.word(2) === 'id') {
    clients = frame
      .args(3)
      .flatMap((_, i) => sessions.get(integerAt(frame, 3 + i, 'ERR Invalid client ID')) ?? []);
  } else if (frame.count !== 2) {
    throw new ReplyError(SYNTAX_ERROR);
  }
  return verbatim(session.protocol, clients.map(describe).join(''));
};

async function killFilter(session: Session, frame: RequestFrame, index: number): Promise<Filter> {
  const value = frame.text(index + 1);
  switch (index + 1 < frame.count ? frame.word(index) : '') {
    case 'id': {
      const id = integerAt(frame, index + 1, 'ERR client-id should be greater than 0', 1);
      return (client) => client.id === id;
    }
    case 'type':
      return ofType(frame, index + 1);
    case 'addr':
      return (client) => client.peer.address === value;
    case 'laddr':
      return (client) => client.peer.localAddress === value;
    case 'maxage': {
      const age = integerAt(frame, index + 1, 'ERR maxage is not an integer or out of range', 1);
      return (client) => secondsSince(client.createdAt) >= age;
    }
    case 'user': {
      // Only Redis knows the users. No connection has this address, so it kills none.
      const probe = request(['CLIENT', 'KILL', 'USER', value, 'ADDR', 'none']);
      const reply = await session.ask(anyServer(session.services.router), probe);
      if (isErrorWith(reply, 'ERR No such user')) throw new ReplyError(textOf(reply));
      return (client) => userOf(client) === value;
    }
    default:
      throw new ReplyError(SYNTAX_ERROR);
  }
}

export const kill: Handler = async (session, { frame }) => {
  await requirePermission(session, 'CLIENT', 'KILL', 'ADDR', 'none');
  const isOldForm = frame.count === 3;
  const filters: Filter[] = isOldForm ? [(client) => client.peer.address === frame.text(2)] : [];
  let skipMe = !isOldForm;
  for (let i = 2; i < frame.count && !isOldForm; i += 2) {
    if (frame.word(i) === 'skipme' && /^(yes|no)$/.test(frame.word(i + 1)))
      skipMe = frame.word(i + 1) === 'yes';
    else filters.push(await killFilter(session, frame, i));
  }

  const victims = [...session.services.sessions.values()].filter(
    (client) => !(skipMe && client === session) && filters.every((matches) => matches(client)),
  );
  for (const { peer } of victims) {
    if (peer === session.peer) peer.finish();
    else peer.destroy();
  }
  if (isOldForm && victims.length === 0) throw new ReplyError('ERR No such client');
  return isOldForm ? OK : integer(victims.length);
};

export const unblock: Handler = async (session, { frame }) => {
  await requirePermission(session, 'CLIENT', 'UNBLOCK', '0');
  if (frame.count > 4) {
    throw new ReplyError(
      `ERR unknown subcommand or wrong number of arguments for '${frame.text(1)}'. Try CLIENT HELP.`,
    );
  }
  const reason = frame.count === 4 ? frame.word(3) : 'timeout';
  if (reason !== 'timeout' && reason !== 'error') {
    throw new ReplyError('ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR');
  }
  const blocked = session.services.sessions.get(integerAt(frame, 2, NOT_AN_INTEGER))?.blocked ?? [];
  const unblocked = await Promise.all(blocked.map((call) => call.unblock(session, reason === 'error')));
  return integer(unblocked.includes(true) ? 1 : 0);
};
