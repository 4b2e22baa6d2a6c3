/** Decides how each command is run. */

import { type Call, ONE_KEY, OWNS_REQUEST, REPEATABLE, REPLICA_READ } from '../backend/call.js';
import { unknownCommand, wrongArity } from '../commands/errors.js';
import { type Command, type CommandSpec, fitsArity } from '../commands/spec.js';
import { UNKNOWN_COMMAND } from '../observe/command-ids.js';
import { array, bulk, error } from '../resp/encode.js';
import type { RequestFrame } from '../resp/request-frame.js';
import { blocks, runBlocking } from './blocking.js';
import { forward } from './forward.js';
import { keyRun } from './key-run.js';
import { handlerFor } from './local/handlers.js';
import { checksNoRights } from './local/permission.js';
import { knownRefusal } from './rights/permit.js';
import { sample } from './sample.js';
import type { Session } from './session.js';
import { split } from './split.js';
import { runTransactionCommand } from './transaction/commands.js';
import { runEverywhere } from './whole-server/plan.js';

const ALLOWED_WHEN_SUBSCRIBED = /^([ps]?(un)?subscribe|ping|quit|reset)$/;

/** Starts a command, at the latest when `keyRun` is ended. The frame is valid only during this call. */
export function execute(session: Session, frame: RequestFrame): void {
  const spec = session.services.commands.table.find(frame);
  session.lastCommand = spec;
  if (
    spec !== undefined &&
    isPlain(session, spec) &&
    session.services.fallback === undefined &&
    fitsArity(spec, frame.count)
  ) {
    if (spec.onlyKey > 1) frame.fillIn();
    const flags = flagsOf(spec) | (frame.ownsBuffer ? OWNS_REQUEST : 0);
    const slot = session.replies.open(frame.buffer, frame.start, frame.end, flags, frame.omitted);
    keyRun.add(session, spec, frame, slot);
  } else {
    keyRun.end(session);
    frame.fillIn();
    if (spec === undefined) rejectUnknown(session, frame);
    else check(session, { spec, frame: frame.keep() });
  }
  if (session.services.meter.count(spec === undefined ? UNKNOWN_COMMAND : spec.id))
    sample(session, spec, frame);
}

function isPlain(session: Session, spec: CommandSpec): boolean {
  return spec.onlyKey > 0 && session.plain;
}

function flagsOf(spec: CommandSpec): number {
  return (
    (spec.repeatable ? REPEATABLE : 0) |
    (spec.onlyKey === 1 ? ONE_KEY : 0) |
    (spec.fromReplica ? REPLICA_READ : 0)
  );
}

function rejectUnknown(session: Session, frame: RequestFrame): void {
  const { commands, log } = session.services;
  if (frame.word(0) === 'post' || frame.word(0) === 'host:') {
    // A web page can make a browser send this, with commands in the body.
    log.warn({ client: session.peer.address }, 'closing a client that sent an HTTP request');
    session.peer.finish();
    return;
  }
  commands.missed();
  reject(session, undefined, frame, unknownCommand(commands.table, frame));
}

/** Turns a command away before it starts, which spoils the transaction that it is in. */
function reject(session: Session, spec: CommandSpec | undefined, frame: RequestFrame, message: string): void {
  const { transaction } = session;
  const slot = session.open(frame);
  if (spec?.name !== 'exec') {
    if (transaction !== undefined) transaction.spoiled = true;
    slot.answer(error(message));
    return;
  }
  session.hold(async () => {
    await transaction?.discard();
    session.watch?.end();
    slot.answer(error(`EXECABORT Transaction discarded because of: ${message.replace(/^ERR /, '')}`));
  });
}

/** Redis's own checks, in Redis's order. */
function check(session: Session, command: Command): void {
  const { spec, frame } = command;
  if (session.tracking?.cachingIsSpent) {
    endCaching(session, command);
  } else if (!fitsArity(spec, frame.count)) {
    reject(session, spec, frame, wrongArity(spec.name));
  } else if (!session.authenticated && !spec.allowedBeforeAuth) {
    checkGuest(session, command);
  } else if (session.transaction !== undefined && !spec.allowedInTransaction) {
    reject(session, spec, frame, 'ERR Command not allowed inside a transaction');
  } else if (isInSubscribedMode(session) && !ALLOWED_WHEN_SUBSCRIBED.test(spec.name)) {
    const allowed =
      'only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context';
    reject(session, spec, frame, `ERR Can't execute '${spec.name}': ${allowed}`);
  } else if (spec.route === 'refused') {
    reject(session, spec, frame, `ERR keyferry does not pass on '${spec.name}': ${spec.refusal}`);
  } else if (session.services.fallback === undefined) {
    dispatch(session, command);
  } else {
    session.services.fallback.run(session, command);
  }
}

/** Starts a command that has passed the checks. It opens one place for the reply, at once. */
export function dispatch(session: Session, command: Command): void {
  const { spec, frame } = command;
  if (runTransactionCommand(session, command)) return;
  if (!spec.name.startsWith('client|')) session.tracking?.spendCaching();
  const slot = session.open(frame, flagsOf(spec));
  if (isPlain(session, spec)) {
    keyRun.add(session, spec, frame, slot);
    keyRun.end(session);
  } else {
    start(session, command, slot);
  }
}

/** CLIENT CACHING covers one command. The next must wait until that one has been sent. */
function endCaching(session: Session, command: Command): void {
  session.resumeAfter(new Promise<void>((resolve) => session.order.inOrder(resolve)), () => {
    session.tracking?.endCaching();
    check(session, command);
  });
}

/** The password may have been removed since the client connected. */
function checkGuest(session: Session, command: Command): void {
  session.resumeAfter(session.services.doorman.isOpen(), (isOpen) => {
    session.authenticated = isOpen;
    if (isOpen) check(session, command);
    else reject(session, command.spec, command.frame, 'NOAUTH Authentication required.');
  });
}

function runLocal(session: Session, command: Command, slot: Call): Buffer | Promise<Buffer> {
  const run = (): Buffer | Promise<Buffer> => handlerFor(command.spec)(session, command, slot);
  if (!checksNoRights(command.spec) || session.rights.allows(command)) return run();
  return knownRefusal(session, command).then((refusal) =>
    refusal === undefined ? run() : error(refusal.message),
  );
}

function isInSubscribedMode(session: Session): boolean {
  return session.subscriptions !== undefined && session.protocol === 2;
}

function start(session: Session, command: Command, slot: Call): void {
  const { spec, frame } = command;
  if (spec.name === 'ping' && isInSubscribedMode(session)) {
    const pong = array([bulk('pong'), bulk(frame.text(1))]);
    slot.answer(frame.count > 2 ? error(wrongArity('ping')) : pong);
  } else if (spec.route === 'local') {
    session.alone(slot, () => runLocal(session, command, slot));
  } else if (spec.route === 'everywhere') {
    session.alone(slot, () => runEverywhere(session, command));
  } else if (blocks(command)) {
    session.alone(slot, () => runBlocking(session, command, slot));
  } else if (spec.route === 'split' && session.services.router.sharded) {
    split(session, command, slot);
  } else {
    forward(session, command, slot);
  }
}
