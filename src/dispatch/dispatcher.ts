import { ONE_KEY, OWNS_REQUEST, REPEATABLE, REPLICA_READ } from '../backend/call.js';
import { wrongArity } from '../commands/errors.js';
import { type Command, type CommandSpec, fitsArity } from '../commands/spec.js';
import type { ProxySession } from '../handlers/context.js';
import { UNKNOWN_COMMAND } from '../metrics/command-ids.js';
import type { RequestFrame } from '../resp/request-frame.js';
import { isInSubscribedMode, startHandler } from './choose-handler.js';
import { KeyBatch } from './key-batch.js';
import { PendingSubscriptions } from './pending-subscriptions.js';
import { reject, rejectUnknown } from './reject.js';
import { sample } from './sample.js';
import { runTransactionCommand } from './transaction/commands.js';

const ALLOWED_WHEN_SUBSCRIBED = /^([ps]?(un)?subscribe|ping|quit|reset)$/;

/** Where a session's commands come from. */
export interface RequestSource {
  /** Returns the next command that may start now, if any. The frame need only stay valid until the next call. */
  nextRequest(): RequestFrame | undefined;
}

/** Takes each command that has passed the checks, and either answers it or hands it to `Dispatcher.dispatch`. */
export type CommandFilter = (session: ProxySession, command: Command) => void;

/** Returns whether a command takes the fast path through `KeyBatch`, as GET and SET normally do. */
function isPlain(session: ProxySession, spec: CommandSpec): boolean {
  return spec.singleKeyIndex > 0 && session.isPlain;
}

function flagsOf(spec: CommandSpec): number {
  return (
    (spec.repeatable ? REPEATABLE : 0) |
    (spec.singleKeyIndex === 1 ? ONE_KEY : 0) |
    (spec.fromReplica ? REPLICA_READ : 0)
  );
}

/** The entry point for all commands. It checks each as Redis would, reserves the slot for its reply, and starts it. */
export class Dispatcher {
  /** A source must hold a command back while subscriptions that were received before it are still pending. */
  readonly pendingSubscriptions: PendingSubscriptions = new PendingSubscriptions();
  /** The fallback sets this before the first client connects. */
  filter: CommandFilter | undefined = undefined;

  private readonly keyBatch = new KeyBatch();

  /** Starts the commands that `source` returns, in order, until it returns undefined. */
  runAvailable(session: ProxySession, source: RequestSource): void {
    try {
      for (let frame = source.nextRequest(); frame !== undefined; frame = source.nextRequest())
        this.run(session, frame);
    } finally {
      this.keyBatch.flush(session);
    }
  }

  /** Starts a command that has passed the checks. It reserves one slot for the reply before it returns. */
  dispatch(session: ProxySession, command: Command): void {
    const { spec, frame } = command;
    if (runTransactionCommand(session, command)) return;
    if (!spec.name.startsWith('client|')) session.tracking?.markCachingUsed();
    const slot = session.reserveReply(frame, flagsOf(spec));
    if (isPlain(session, spec)) {
      this.keyBatch.add(session, spec, frame, slot);
      this.keyBatch.flush(session);
    } else {
      startHandler(session, command, slot);
    }
  }

  /** Adds a single-key command to the key batch. Any other command flushes the batch, and goes through `check`. */
  private run(session: ProxySession, frame: RequestFrame): void {
    const spec = session.context.commands.table.find(frame);
    session.lastCommand = spec;
    if (
      spec !== undefined &&
      isPlain(session, spec) &&
      this.filter === undefined &&
      fitsArity(spec, frame.count)
    ) {
      if (spec.singleKeyIndex > 1) frame.flatten();
      const flags = flagsOf(spec) | (frame.ownsBuffer ? OWNS_REQUEST : 0);
      const slot = session.replies.reserve(frame.buffer, frame.start, frame.end, flags, frame.largeChunks);
      this.keyBatch.add(session, spec, frame, slot);
    } else {
      this.keyBatch.flush(session);
      frame.flatten();
      if (spec === undefined) rejectUnknown(session, frame);
      else this.check(session, { spec, frame: frame.clone() });
    }
    if (session.context.meter.count(spec === undefined ? UNKNOWN_COMMAND : spec.id))
      sample(session, spec, frame);
  }

  /** Makes Redis's own checks, in Redis's order, and dispatches the command if it passes them. */
  private check(session: ProxySession, command: Command): void {
    const { spec, frame } = command;
    if (session.tracking?.isCachingUsed) {
      this.endCaching(session, command);
    } else if (!fitsArity(spec, frame.count)) {
      reject(session, spec, frame, wrongArity(spec.name));
    } else if (!session.authenticated && !spec.allowedBeforeAuth) {
      this.checkUnauthenticated(session, command);
    } else if (session.transaction !== undefined && !spec.allowedInTransaction) {
      reject(session, spec, frame, 'ERR Command not allowed inside a transaction');
    } else if (isInSubscribedMode(session) && !ALLOWED_WHEN_SUBSCRIBED.test(spec.name)) {
      const allowed =
        'only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context';
      reject(session, spec, frame, `ERR Can't execute '${spec.name}': ${allowed}`);
    } else if (spec.route === 'refused') {
      reject(session, spec, frame, `ERR keyferry does not pass on '${spec.name}': ${spec.refusal}`);
    } else if (this.filter === undefined) {
      this.dispatch(session, command);
    } else {
      this.filter(session, command);
    }
  }

  /** Ends CLIENT CACHING once the one command that it covers has been sent, and then checks the next command. */
  private endCaching(session: ProxySession, command: Command): void {
    session.pauseWhile(
      () => new Promise<void>((resolve) => session.dispatchQueue.inOrder(resolve)),
      () => {
        session.tracking?.endCaching();
        this.check(session, command);
      },
    );
  }

  /** Asks Redis again before it answers NOAUTH, since the password may have been removed after the client connected. */
  private checkUnauthenticated(session: ProxySession, command: Command): void {
    session.pauseWhile(
      () => session.context.authProbe.isOpen(),
      (isOpen) => {
        session.authenticated = isOpen;
        if (isOpen) this.check(session, command);
        else reject(session, command.spec, command.frame, 'NOAUTH Authentication required.');
      },
    );
  }
}
