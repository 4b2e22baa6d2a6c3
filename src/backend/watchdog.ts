/**
 * Finds connections that have died without being closed. One timer checks all connections, and looks only at
 * each socket's byte counts, so it adds no work to a command.
 *
 * Silence alone proves nothing, because the server may be slow or paused, or the command may block. A silent
 * connection counts as dead only if the server, asked twice on another connection, shows no reason for the
 * silence. Time is counted in checks, so a stall of this process does not count as silence.
 */

import type { Socket } from 'node:net';
import type { ServerAccess } from '../common/access.js';
import type { Address } from '../common/address.js';
import type { Activity } from './connection.js';
import { Inspector, type SilentConnection } from './inspector.js';

/** Each connection is checked this often. */
const CHECK_MS = 1000;
/** The connections are checked in this many groups, so that their heartbeats are spread over the interval. */
const GROUPS = 10;
/** An idle connection waits one more check for its heartbeat for each this many open connections. */
const CONNECTIONS_PER_STEP = 2000;
const MAX_IDLE_CHECKS = 5;
/** The server is asked about a connection after this many checks with no byte read. */
const MAX_SILENT_CHECKS = 4;
/** How many checks pass before a connection that was not found alive is inspected again. */
const CHECKS_BETWEEN_INSPECTIONS = 2;

/** Resets a client's `idle` time in Redis with no reply, even if the client is blocked or inside MULTI. */
const EMPTY_LINE = Buffer.from('\n');

export interface WatchedConnection {
  /** Returns the socket, or undefined if there is none yet. */
  socket(): Socket | undefined;
  activity(): Activity;
  /** Returns the connection's CLIENT ID, or an empty string if it is not known. */
  clientId(): string;
  /** Sends a harmless command that has a reply. */
  heartbeat(): void;
  /** Called when the connection is dead. The owner must close the connection and stop the watchdog. */
  dead(): void;
}

const groups = Array.from({ length: GROUPS }, () => new Set<Watchdog>());
let count = 0;
let lastJoined = 0;
let lastChecked = 0;
let timer: NodeJS.Timeout | undefined;

function checkNextGroup(): void {
  lastChecked = (lastChecked + 1) % GROUPS;
  for (const watchdog of groups[lastChecked] as Set<Watchdog>) watchdog.check();
}

/** Returns the bytes that the kernel has not accepted yet. `writableLength` counts whole writes only. */
function unsentBytes(socket: Socket): number {
  return (socket as { _handle?: { writeQueueSize?: number } })._handle?.writeQueueSize ?? 0;
}

/** Watches one connection, and tells its owner when it is dead. */
export class Watchdog {
  private readonly group: Set<Watchdog>;
  private readonly inspector: Inspector;
  private readonly startedAt = performance.now();
  private bytesRead = 0;
  private bytesUnsent = 0;
  private idleChecks = 0;
  private silentChecks = 0;
  private inspecting = false;
  /** The server's last answer showed no reason for the silence. */
  private suspected = false;

  constructor(
    address: Address,
    access: ServerAccess,
    private readonly watched: WatchedConnection,
  ) {
    this.inspector = Inspector.acquire(address, access);
    lastJoined = (lastJoined + 1) % GROUPS;
    this.group = (groups[lastJoined] as Set<Watchdog>).add(this);
    count++;
    timer ??= setInterval(checkNextGroup, CHECK_MS / GROUPS).unref();
  }

  /** Whether CLIENT LIST is known to be allowed, so that a parked connection can be told from a dead one. */
  get coversParked(): boolean {
    return this.inspector.clientListAccess === 'allowed';
  }

  stop(): void {
    if (!this.group.delete(this)) return;
    this.inspector.release();
    if (--count > 0) return;
    clearInterval(timer);
    timer = undefined;
  }

  check(): void {
    const socket = this.watched.socket();
    if (socket === undefined || socket.connecting || this.madeProgress(socket)) return;
    const activity = this.watched.activity();
    if (activity === 'idle') {
      if (++this.idleChecks < Math.min(count / CONNECTIONS_PER_STEP, MAX_IDLE_CHECKS)) return;
      this.watched.heartbeat();
      this.silentChecks = 1;
      return;
    }

    const clientId = this.inspector.clientListAccess === 'refused' ? '' : this.watched.clientId();
    // Only TCP keepalive can detect that this connection is dead, and it works only while nothing is written.
    if (activity === 'parked' && clientId === '') return;
    if (++this.silentChecks % 2 === 1 && clientId !== '' && socket.writable) socket.write(EMPTY_LINE);
    if (this.silentChecks >= MAX_SILENT_CHECKS && !this.inspecting) {
      const ageMs = performance.now() - this.startedAt;
      void this.inspect(socket, { clientId, parked: activity === 'parked', ageMs });
    }
  }

  private madeProgress(socket: Socket): boolean {
    const [read, unsent] = [socket.bytesRead, unsentBytes(socket)];
    const progressed = read !== this.bytesRead || unsent < this.bytesUnsent;
    this.bytesRead = read;
    this.bytesUnsent = unsent;
    if (progressed) {
      this.idleChecks = 0;
      this.silentChecks = 0;
      this.suspected = false;
    }
    return progressed;
  }

  private async inspect(socket: Socket, suspect: SilentConnection): Promise<void> {
    const { bytesRead } = this;
    this.inspecting = true;
    const liveness = await this.inspector.examine(suspect);
    this.inspecting = false;
    if (!this.group.has(this) || this.madeProgress(socket) || this.bytesRead !== bytesRead) return;

    if (liveness === 'dead' && this.suspected) {
      this.inspecting = true;
      await this.inspector.kill(suspect);
      if (this.group.has(this)) this.watched.dead();
      return;
    }
    this.suspected = liveness === 'dead';
    this.silentChecks = liveness === 'alive' ? 0 : MAX_SILENT_CHECKS - CHECKS_BETWEEN_INSPECTIONS;
  }
}
