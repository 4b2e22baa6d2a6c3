/** CLIENT subcommands that list or affect the proxy's clients. */

import { NOT_AN_INTEGER, SYNTAX_ERROR } from '../../commands/errors.js';
import { parseInteger } from '../../resp/bytes.js';
import { integer, OK, ReplyError, request, verbatim } from '../../resp/encode.js';
import { isErrorWith, textOf } from '../../resp/frames.js';
import type { RequestFrame } from '../../resp/request-frame.js';
import { anyServer } from '../../routing/choose.js';
import type { Handler, ProxyContext, ProxySession } from '../context.js';
import type { ClientFilter, ClientLine } from '../other-workers.js';
import { requirePermission } from './permission.js';

const userOf = (client: ProxySession): string => client.connectionSettings.login?.user ?? 'default';
const secondsSince = (time: number): number => Math.floor((Date.now() - time) / 1000);

function flagsOf(client: ProxySession): string {
  const flags = {
    O: client.monitor,
    P: client.subscriptions,
    x: client.transaction,
    b: client.blocked.length > 0,
    t: client.tracking,
    R: client.tracking?.redirectBroken,
    B: client.tracking?.settings.broadcast,
    U: client.transport.isUnixSocket,
    r: client.readsFromReplicas,
    e: client.noEvict,
  };
  return (
    Object.entries(flags)
      .map(([letter, on]) => (on ? letter : ''))
      .join('') || 'N'
  );
}

function describe(client: ProxySession): string {
  const { transport, subscriptions, transaction, replies } = client;
  const fields = {
    id: client.id,
    addr: transport.address,
    laddr: transport.localAddress,
    fd: -1,
    name: client.name,
    age: secondsSince(client.createdAt),
    idle: secondsSince(client.lastActiveAt),
    flags: flagsOf(client),
    db: client.connectionSettings.db,
    sub: subscriptions?.names.subscribe.size ?? 0,
    psub: subscriptions?.names.psubscribe.size ?? 0,
    ssub: subscriptions?.names.ssubscribe.size ?? 0,
    multi: transaction?.length ?? -1,
    qbuf: transport.inputSize,
    'qbuf-free': 0,
    'argv-mem': 0,
    'multi-mem': transaction?.bytes ?? 0,
    rbs: 0,
    rbp: 0,
    obl: 0,
    oll: 0,
    omem: transport.outputSize,
    'tot-mem': transport.inputSize + transport.outputSize + replies.bytes + client.stateSize,
    events: transport.outputSize > 0 ? 'rw' : 'r',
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

function ofType(frame: RequestFrame, index: number): ClientFilter {
  const type = frame.word(index);
  if (!/^(normal|pubsub|master|replica|slave)$/.test(type)) {
    throw new ReplyError(`ERR Unknown client type '${frame.text(index)}'`);
  }
  return ['type', type];
}

function integerAt(
  frame: RequestFrame,
  index: number,
  problem: string,
  min = Number.NEGATIVE_INFINITY,
): number {
  const value = parseInteger(frame.text(index));
  if (value === undefined || value < min) throw new ReplyError(problem);
  return value;
}

export const info: Handler = async (session) => {
  await requirePermission(session, 'CLIENT', 'INFO');
  return verbatim(session.protocol, describe(session));
};

function matches(client: ProxySession, filter: ClientFilter): boolean {
  switch (filter[0]) {
    case 'id':
      return filter[1].includes(client.id);
    case 'type':
      return filter[1] === (client.subscriptions === undefined ? 'normal' : 'pubsub');
    case 'addr':
      return client.transport.address === filter[1];
    case 'laddr':
      return client.transport.localAddress === filter[1];
    case 'user':
      return userOf(client) === filter[1];
    case 'maxage':
      return secondsSince(client.createdAt) >= filter[1];
  }
}

/** Returns this worker's clients that match every filter. */
export function findClients({ sessions }: ProxyContext, filters: readonly ClientFilter[]): ProxySession[] {
  return [...sessions.values()].filter((client) => filters.every((filter) => matches(client, filter)));
}

export function clientLines(context: ProxyContext, filters: readonly ClientFilter[]): ClientLine[] {
  return findClients(context, filters).map((client) => [client.id, describe(client)]);
}

export const list: Handler = async (session, { frame }) => {
  await requirePermission(session, 'CLIENT', 'LIST', 'ID', '0');
  const { context } = session;
  const filters: ClientFilter[] = [];
  let ids: number[] | undefined;
  if (frame.count === 4 && frame.word(2) === 'type') {
    filters.push(ofType(frame, 3));
  } else if (frame.count > 3 && frame.word(2) === 'id') {
    ids = frame.args(3).map((_, i) => integerAt(frame, 3 + i, 'ERR Invalid client ID'));
    filters.push(['id', ids]);
  } else if (frame.count !== 2) {
    throw new ReplyError(SYNTAX_ERROR);
  }
  const elsewhere = (await context.otherWorkers?.listClients(filters)) ?? [];
  const lines = new Map([...clientLines(context, filters), ...elsewhere]);
  ids ??= [...lines.keys()].sort((a, b) => a - b);
  return verbatim(session.protocol, ids.map((id) => lines.get(id) ?? '').join(''));
};

async function killFilter(session: ProxySession, frame: RequestFrame, index: number): Promise<ClientFilter> {
  const value = frame.text(index + 1);
  switch (index + 1 < frame.count ? frame.word(index) : '') {
    case 'id':
      return ['id', [integerAt(frame, index + 1, 'ERR client-id should be greater than 0', 1)]];
    case 'type':
      return ofType(frame, index + 1);
    case 'addr':
      return ['addr', value];
    case 'laddr':
      return ['laddr', value];
    case 'maxage':
      return ['maxage', integerAt(frame, index + 1, 'ERR maxage is not an integer or out of range', 1)];
    case 'user': {
      // Ask Redis whether the user exists. No connection has the address `none`, so this kills no client.
      const probe = request(['CLIENT', 'KILL', 'USER', value, 'ADDR', 'none']);
      const reply = await session.ask(anyServer(session.context.router), probe);
      if (isErrorWith(reply, 'ERR No such user')) throw new ReplyError(textOf(reply));
      return ['user', value];
    }
    default:
      throw new ReplyError(SYNTAX_ERROR);
  }
}

export const kill: Handler = async (session, { frame }) => {
  await requirePermission(session, 'CLIENT', 'KILL', 'ADDR', 'none');
  const isOldForm = frame.count === 3;
  const filters: ClientFilter[] = isOldForm ? [['addr', frame.text(2)]] : [];
  let skipMe = !isOldForm;
  for (let i = 2; i < frame.count && !isOldForm; i += 2) {
    if (frame.word(i) === 'skipme' && /^(yes|no)$/.test(frame.word(i + 1)))
      skipMe = frame.word(i + 1) === 'yes';
    else filters.push(await killFilter(session, frame, i));
  }

  const victims = findClients(session.context, filters).filter((client) => !(skipMe && client === session));
  for (const { transport } of victims) {
    if (transport === session.transport) transport.finish();
    else transport.destroy();
  }
  const killed = victims.length + ((await session.context.otherWorkers?.killClients(filters)) ?? 0);
  if (isOldForm && killed === 0) throw new ReplyError('ERR No such client');
  return isOldForm ? OK : integer(killed);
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
  const { sessions, otherWorkers } = session.context;
  const id = integerAt(frame, 2, NOT_AN_INTEGER);
  const client = sessions.get(id);
  const unblocked = await (client === undefined
    ? otherWorkers?.unblockClient(id, session.connectionSettings.login, reason === 'error')
    : unblockClient(client, session, reason === 'error'));
  return integer(unblocked ? 1 : 0);
};

export async function unblockClient(
  client: ProxySession,
  caller: Pick<ProxySession, 'ask'>,
  withError: boolean,
): Promise<boolean> {
  return (await Promise.all(client.blocked.map((call) => call.unblock(caller, withError)))).includes(true);
}
