import type { SharedConnectionSet } from '../../backend/shared-connections.js';
import type { ServerAccess } from '../../common/access.js';
import { DefaultUser } from './default-user.js';
import { RightsChecker, type RightsCheckerDeps } from './rights-checker.js';
import { UserRights } from './user-rights.js';

/** A user who needed no check between two sweeps has its dry-run connections closed. */
const SWEEP_MS = 30_000;
/** At this many users, the oldest user with no check in flight is dropped to make room. */
const MAX_USERS = 256;

/**
 * Keeps a `UserRights` for each shared connection set. Redis enforces ACLs itself, but the proxy must know a
 * user's rights before it places or moves keys for a command, splits the command, or answers it.
 */
export class Rights {
  private readonly users = new Map<SharedConnectionSet, UserRights>();
  private readonly defaultUser: DefaultUser;
  private timer: NodeJS.Timeout | undefined;
  private closed = false;

  constructor(private readonly deps: RightsCheckerDeps) {
    this.defaultUser = new DefaultUser(deps);
  }

  /** The proxy's own credentials and TLS settings for Redis. */
  get access(): ServerAccess {
    return this.deps.access;
  }

  /**
   * Starts polling the default user's rights, except in single mode, where no key is placed and no command is split.
   */
  start(): void {
    if (this.deps.router.sharded) this.defaultUser.start();
  }

  of(connections: SharedConnectionSet): UserRights {
    return this.users.get(connections) ?? this.add(connections);
  }

  /** Discards the cached rights, after a command has changed users or their rules. */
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
      if (this.users.size < MAX_USERS) break;
      this.dropIfIdle(other);
    }
    const isDefault = (connections.connectionSettings.login?.user ?? 'default') === 'default';
    const user = new UserRights(
      new RightsChecker(this.deps, connections),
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
