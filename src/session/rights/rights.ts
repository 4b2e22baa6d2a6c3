import type { SharedConnectionSet } from '../../backend/shared-connections.js';
import type { ServerAccess } from '../../common/access.js';
import { Checker, type CheckerParts } from './checker.js';
import { DefaultUser } from './default-user.js';
import { UserRights } from './user-rights.js';

/** A user who needed no check between two sweeps loses its connections. */
const SWEEP_MS = 30_000;
/** With more users than this, the one who came first makes room. */
const MOST_USERS = 256;

/** The rights of the proxy's clients, as far as it must know them before Redis sees a command. */
export class Rights {
  private readonly users = new Map<SharedConnectionSet, UserRights>();
  private readonly defaultUser: DefaultUser;
  private timer: NodeJS.Timeout | undefined;
  private closed = false;

  constructor(private readonly parts: CheckerParts) {
    this.defaultUser = new DefaultUser(parts);
  }

  /** The proxy's own way into Redis. */
  get access(): ServerAccess {
    return this.parts.access;
  }

  /** With one bucket, no key is placed and no command is split, so there is nothing worth knowing in advance. */
  start(): void {
    if (this.parts.router.sharded) this.defaultUser.start();
  }

  of(connections: SharedConnectionSet): UserRights {
    return this.users.get(connections) ?? this.add(connections);
  }

  /** Users or their rules have been changed. */
  forget(): void {
    this.defaultUser.forget();
    for (const user of this.users.values()) user.forget();
  }

  close(): void {
    this.closed = true;
    clearInterval(this.timer);
    this.defaultUser.close();
    for (const user of this.users.values()) user.checker.close();
  }

  private add(connections: SharedConnectionSet): UserRights {
    for (const other of this.users.keys()) {
      if (this.users.size < MOST_USERS) break;
      this.dropIfIdle(other);
    }
    const isDefault = (connections.connectionSettings.login?.user ?? 'default') === 'default';
    const user = new UserRights(
      new Checker(this.parts, connections),
      isDefault ? this.defaultUser : undefined,
    );
    this.users.set(connections, user);
    if (this.closed) user.checker.close();
    else this.timer ??= setInterval(() => this.sweep(), SWEEP_MS).unref();
    return user;
  }

  private sweep(): void {
    for (const [connections, user] of this.users) {
      if (!user.isUsed) this.dropIfIdle(connections);
      user.isUsed = false;
    }
  }

  private dropIfIdle(connections: SharedConnectionSet): void {
    const { checker } = this.users.get(connections) as UserRights;
    if (checker.pending > 0) return;
    checker.close();
    this.users.delete(connections);
  }
}
