/**
 * Connections on which Redis checks a user's rights to each command, and then runs none. ACL DRYRUN would need an
 * admin right that the proxy's user does not have to have.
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

/** The start of the names of the channels that `subscribed` uses. Nothing is published on them. */
export const CHANNEL_PREFIX = 'keyferry:rights:';

/** Redis does not accept the user's password on a new connection. */
export class LoginRefused extends ReplyError {}

/** A state of a connection in which Redis turns commands away after it has checked the rights to them. */
export interface Method {
  /** False for the commands that Redis runs in this state, or turns away before it checks the rights. */
  covers(spec: CommandSpec): boolean;
  connectionSettings(user: ConnectionSettings, own: Login | undefined): ConnectionSettings;
  setup(user: ConnectionSettings): Buffer[];
  /** Whether the call with the setup has put the connection in the state. Throws when it cannot tell yet. */
  isSetUp(call: Call): boolean;
}

/** A transaction that has had an error. Redis keeps none of the commands that it then answers with QUEUED. */
const queued: Method = {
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
 * For a user without MULTI: a subscriber in RESP2. The proxy's own user subscribes in RESP3, which still allows the
 * HELLO that changes both the user and the protocol. The last HELLO shows that commands are now turned away.
 */
const subscribed: Method = {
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

/** In order of preference. Redis counts each command that a subscriber sends as an error in its statistics. */
export const METHODS: readonly Method[] = [queued, subscribed];

/** One such connection. A command is never written to another, where it would run. */
export class DryRun {
  /** Set once it is of no more use. */
  closed = false;
  private connection: ConnectionHandle | undefined;
  private readonly ready: Promise<boolean>;

  constructor(
    private readonly backend: BackendClient,
    method: Method,
    user: ConnectionSettings,
  ) {
    const [call, settled] = Call.awaited(method.setup(user), REPEATABLE);
    call.beforeWrite = (connection) => {
      this.connection = connection;
      // In RESP3 the reply to SUBSCRIBE is a push, which a connection without a push filter would drop.
      (backend.current as Connection).pushFilter = () => false;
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

  /** Gives the settled call, or undefined when the method is not open to this user. */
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
