import type { CommandSpec } from '../../commands/spec.js';
import type { Handler } from '../context.js';
import * as clients from './clients.js';
import * as connection from './connection.js';
import { monitor } from './monitor.js';
import { subscribe, unsubscribe } from './pubsub.js';
import { sentinel } from './sentinel.js';
import * as tracking from './tracking-commands.js';
import { wait } from './wait.js';
import { unwatch, watch } from './watch.js';

const HANDLERS: Readonly<Record<string, Handler>> = {
  auth: connection.auth,
  hello: connection.hello,
  select: connection.select,
  reset: connection.reset,
  readonly: connection.readFrom,
  readwrite: connection.readFrom,
  quit: connection.quit,
  'client|id': connection.id,
  'client|setname': connection.setName,
  'client|getname': connection.getName,
  'client|setinfo': connection.setInfo,
  'client|reply': connection.reply,
  'client|no-evict': connection.noEvict,
  'client|info': clients.info,
  'client|list': clients.list,
  'client|kill': clients.kill,
  'client|unblock': clients.unblock,
  'client|tracking': tracking.tracking,
  'client|trackinginfo': tracking.trackingInfo,
  'client|caching': tracking.caching,
  'client|getredir': tracking.getRedirect,
  subscribe,
  psubscribe: subscribe,
  ssubscribe: subscribe,
  unsubscribe,
  punsubscribe: unsubscribe,
  sunsubscribe: unsubscribe,
  watch,
  unwatch,
  wait,
  waitaof: wait,
  monitor,
  sentinel,
};

/** Returns the handler of a command whose route is `local`, other than MULTI, EXEC and DISCARD. */
export function handlerFor(spec: CommandSpec): Handler {
  const handler = HANDLERS[spec.name];
  if (handler === undefined) throw new Error(`no handler for ${spec.name}`);
  return handler;
}
