import type { Logger } from 'pino';
import type { Lanes } from '../backend/lanes.js';
import type { Pool } from '../backend/pool.js';
import type { Login } from '../backend/profile.js';
import type { ServerAccess } from '../common/access.js';
import type { Meter } from '../observe/meter.js';
import type { Router } from '../routing/router.js';
import type { Buckets } from '../topology/buckets.js';
import type { Budget } from './budget.js';
import type { CommandSource } from './command-source.js';
import type { Doorman } from './doorman.js';
import type { Fallback } from './fallback.js';
import type { Limits } from './limits.js';
import type { Rights } from './rights/rights.js';
import type { Scripts } from './scripts.js';
import type { Session } from './session.js';
import type { Siblings } from './siblings.js';
import type { PendingSubscriptions } from './subscription-order/pending.js';

/** What all the clients of one proxy share. It has no getter: one would make V8 look every field up by name. */
export interface Services {
  readonly router: Router;
  readonly commands: CommandSource;
  readonly lanes: Lanes;
  readonly pool: Pool;
  readonly scripts: Scripts;
  readonly doorman: Doorman;
  readonly rights: Rights;
  readonly budget: Budget;
  readonly pendingSubscriptions: PendingSubscriptions;
  readonly topology: Buckets;
  readonly sentinelAccess: ServerAccess;
  /** What clients run as before they send AUTH. Undefined unless they are trusted with the proxy's own. */
  lendLogin(): Login | undefined;
  /** Whether a new client reads from replicas. */
  readonly readsFromReplicas: boolean;
  /** The connected clients, by id. */
  readonly sessions: Map<number, Session>;
  /** Set before the first client connects, if the feature is on. */
  fallback?: Fallback | undefined;
  /** Undefined when there is only one worker. */
  readonly siblings: Siblings | undefined;
  readonly meter: Meter;
  readonly limits: Limits;
  readonly log: Logger;
}
