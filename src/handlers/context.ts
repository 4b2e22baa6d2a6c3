import type { Call } from '../backend/call.js';
import type { Command } from '../commands/spec.js';
import type { ServerAccess } from '../common/access.js';
import type { Limits } from '../common/options.js';
import type { SessionDeps } from '../session/interfaces.js';
import type { Session } from '../session/session.js';
import type { AuthProbe } from './auth-probe.js';
import type { ClientMemoryLimit } from './client-memory-limit.js';
import type { Fallback } from './fallback.js';
import type { OtherWorkers } from './other-workers.js';
import type { ScriptCache } from './script-cache.js';

/** What all the clients of one proxy share: what a session needs, and what only the handlers of commands need. */
export interface ProxyContext extends SessionDeps {
  readonly scripts: ScriptCache;
  readonly authProbe: AuthProbe;
  readonly memoryLimit: ClientMemoryLimit;
  readonly sentinelAccess: ServerAccess;
  /** The connected clients, by id. */
  readonly sessions: Map<number, ProxySession>;
  /** Set before the first client connects, if the fallback is on. */
  fallback?: Fallback | undefined;
  /** Undefined when there is only one worker. */
  readonly otherWorkers: OtherWorkers | undefined;
  readonly limits: Limits;
}

/** A session as handlers see it, with the whole `ProxyContext`. */
export type ProxySession = Session<ProxyContext>;

/** Runs a command that the proxy answers itself. Every earlier command has been answered, and later ones wait. */
export type Handler = (session: ProxySession, command: Command, slot: Call) => Buffer | Promise<Buffer>;
