/**
 * A dry run sends a command on a connection where Redis checks the user's rights but does not run the command. The
 * proxy does not use ACL DRYRUN, because that needs an admin right that the proxy's user may lack.
 */
import { randomBytes } from 'node:crypto';
import type { BackendClient } from '../../backend/backend-client.js';
import type { ConnectionHandle } from '../../backend/call.js';
import { Call, REPEATABLE } from '../../backend/call.js';
import type { Connection } from '../../backend/connection.js';
import { type ConnectionSettings, hello, type Login } from '../../backend/connection-settings.js';
import type { CommandSpec } from '../../commands/spec.js';
import { ReplyError, request } from '../../resp/encode.js';
import { framesOf, isError, isErrorWith, textOf } from '../../resp/frames.js';

/** The prefix of the channels that the `subscribed` method subscribes to. Nothing is published on them. */
export const CHANNEL_PREFIX = 'keyferry:rights:';

/** Redis does not accept the user's password on a new connection. */
export class LoginRefused extends ReplyError {}

/** A way to put a connection in a state where Redis checks the rights to each command and then does not run it. */
export interface DryRunMethod {
  /** Returns false for the commands that Redis runs in this state, or rejects before it checks the rights. */
  covers(spec: CommandSpec): boolean;
  connectionSettings(user: ConnectionSettings, own: Login | undefined): ConnectionSettings;
  setup(user: ConnectionSettings): Buffer[];
  /** Returns whether the reply to `setup` shows that the connection is in the state. Throws if it is inconclusive. */
  isSetUp(call: Call): boolean;
}

/** Uses a MULTI that has already had an error. Redis answers later commands with QUEUED, but stores none. */
const queued: DryRunMethod = {
  covers: (spec) => spec.allowedInTransaction && !/^(multi|exec|discard|quit|reset)$/.test(spec.name),
  connectionSettings: (user) => ({ ...user, protocol: 2 }),
  setup: () => [request(['MULTI']), request(['ECHO'])],
  isSetUp(call) {
    const reply = framesOf(call.replyBytes())[0] as Buffer;
    if (call.failure === 'denied') throw new LoginRefused(textOf(reply));
    if (isErrorWith(reply, 'NOPERM', 'ERR unknown command')) return false;
    if (isError(reply)) throw new ReplyError(textOf(reply));
    return true;
  },
};

/**
 * Uses a RESP2 subscriber, for a user who may not run MULTI. The proxy's own user subscribes in RESP3, which
 * still allows the HELLO that changes both the user and the protocol. The last HELLO confirms that Redis now
 * rejects commands.
 */
const subscribed: DryRunMethod = {
  covers: (spec) => !/^([ps]?(un)?subscribe|ping|exec|quit|reset)$/.test(spec.name),
  connectionSettings: ({ db }, own) => ({ login: own, protocol: 3, db }),
  setup: ({ login = { user: 'default', password: '' } }) => [
    request(['SUBSCRIBE', CHANNEL_PREFIX + randomBytes(12).toString('hex')]),
    hello({ login, protocol: 2, db: 0 }),
    request(['HELLO']),
  ],
  isSetUp(call) {
    const [first, login, last] = framesOf(call.replyBytes()) as [Buffer, Buffer, Buffer];
    if (call.failure === 'denied' || isErrorWith(first, 'NOPERM', 'ERR unknown command')) return false;
    if (isError(first)) throw new ReplyError(textOf(first));
    if (isErrorWith(login, 'WRONGPASS')) throw new LoginRefused(textOf(login));
    return !isError(login) && isErrorWith(last, "ERR Can't execute");
  },
};

/** The methods in order of preference. `subscribed` is last because Redis counts its commands as errors in INFO. */
export const DRY_RUN_METHODS: readonly DryRunMethod[] = [queued, subscribed];

/** A connection for dry runs. A question is never resent on another connection, where Redis would run it. */
export class DryRunConnection {
  /** Whether the connection is closed, and must be replaced. */
  closed = false;
  private connection: ConnectionHandle | undefined;
  private readonly ready: Promise<boolean>;

  constructor(
    private readonly backend: BackendClient,
    method: DryRunMethod,
    user: ConnectionSettings,
  ) {
    const [call, settled] = Call.awaited(method.setup(user), REPEATABLE);
    call.beforeWrite = (connection) => {
      this.connection = connection;
      // In RESP3 the reply to SUBSCRIBE is a push, which a connection without a push filter would drop.
      (backend.readyConnection as Connection).pushFilter = () => false;
    };
    backend.send(call);
    this.ready = settled.then((done) => {
      let isSetUp = false;
      try {
        isSetUp = method.isSetUp(done);
        return isSetUp;
      } finally {
        if (!isSetUp) this.close();
      }
    });
  }

  /** Sends a question and returns the settled call, or undefined when this user cannot use the method. */
  async ask(question: Buffer): Promise<Call | undefined> {
    if (!(await this.ready)) return undefined;
    const [call, settled] = Call.awaited([question], REPEATABLE);
    call.onlyOn(this.connection as ConnectionHandle);
    this.backend.send(call);
    await settled;
    if (call.failure !== undefined) this.close();
    return call;
  }

  close(): void {
    if (this.closed) return;
    this.closed = true;
    this.backend.close();
  }
}
