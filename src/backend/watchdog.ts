/**
 * Finds connections that have died without being closed. One timer serves them all, and looks only at how many bytes
 * each socket has read, so a command costs nothing here.
 *
 * Silence alone proves nothing: the server may be slow or paused, or the command may block. A silent connection is
 * dead only if its server, asked twice on another connection, shows no reason for the silence. Time is counted in
 * checks, so a stall of this process does not count.
 */

import type { Socket } from 'node:net';
import type { ServerAccess } from '../common/access.js';
import type { Address } from '../common/address.js';
import type { Activity } from './connection.js';
import { Inspector, type Suspect } from './inspector.js';

/** Each connection is checked this often. */
const CHECK_MS = 1000;
/** The connections are checked in this many groups, so that their heartbeats are spread over the interval. */
const GROUPS = 10;
/** Each time this many more connections are open, heartbeats are one check further apart. */
const CONNECTIONS_PER_STEP = 2000;
const MAX_IDLE_CHECKS = 5;
/** Checks with no byte read, after which the server is asked about a connection. */
const MAX_SILENT_CHECKS = 4;
/** Checks between an answer that did not clear the connection and the next question. */
const CHECKS_BETWEEN_INSPECTIONS = 2;

/** Redis skips an empty line without a reply, even from a client that is blocked or inside MULTI, but notes the time. */
const EMPTY_LINE = Buffer.from('\n');

export interface WatchedConnection {
  /** Undefined until there is one. */
  socket(): Socket | undefined;
  activity(): Activity;
  /** Redis's CLIENT ID for it, or an empty string. */
  clientId(): string;
  /** Sends a harmless command that has a reply. */
  heartbeat(): void;
  /** The owner must close the connection, and stop the watchdog. */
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

/** Bytes that the kernel has not taken yet. `writableLength` changes only when a whole write has gone. */
function unsentBytes(socket: Socket): number {
  return (socket as { _handle?: { writeQueueSize?: number } })._handle?.writeQueueSize ?? 0;
}

/** Watches one connection. */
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

  /** Whether the server is known to tell a parked connection from a dead one. */
  get coversParked(): boolean {
    return this.inspector.listing === 'allowed';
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

    const clientId = this.inspector.listing === 'refused' ? '' : this.watched.clientId();
    // TCP keepalive is all that covers it then, and works only while nothing is written.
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

  private async inspect(socket: Socket, suspect: Suspect): Promise<void> {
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
