/** What a session depends on, and the narrow interfaces that its parts get in place of the whole session. */
import type { Logger } from 'pino';
import type { BackendClient } from '../backend/backend-client.js';
import type { Call } from '../backend/call.js';
import type { ConnectionSettings, Login } from '../backend/connection-settings.js';
import type { ConnectionPool } from '../backend/pool.js';
import type { SharedConnections } from '../backend/shared-connections.js';
import type { Command } from '../commands/spec.js';
import type { Meter } from '../metrics/meter.js';
import type { Protocol } from '../resp/encode.js';
import type { KeyList } from '../routing/key-list.js';
import type { Router } from '../routing/router.js';
import type { Bucket } from '../topology/bucket.js';
import type { Buckets } from '../topology/buckets.js';
import type { CommandLoader } from './command-loader.js';
import type { Rights } from './rights/rights.js';

/** What all the sessions of one proxy share. Add no getter: V8 would then look every field up by name. */
export interface SessionDeps {
  readonly router: Router;
  readonly topology: Buckets;
  readonly commands: CommandLoader;
  readonly sharedConnections: SharedConnections;
  readonly pool: ConnectionPool;
  readonly rights: Rights;
  /** A scratch list for looking up keys. Sessions can share it, since each fills and clears it synchronously. */
  readonly keyList: KeyList;
  /**
   * Returns the login that clients have before AUTH: the proxy's own if they are trusted with it, or else undefined.
   */
  lendLogin(): Login | undefined;
  /** Whether a new client reads from replicas. */
  readonly readsFromReplicas: boolean;
  readonly meter: Meter;
  readonly log: Logger;
}

/** What a session needs of its client's connection. */
export interface ClientTransport {
  readonly address: string;
  readonly localAddress: string;
  readonly localPort: number;
  readonly isUnixSocket: boolean;
  /** Whether the client has closed its side of the connection, or is gone. */
  readonly hasLeft: boolean;
  readonly inputSize: number;
  readonly outputSize: number;
  /** Schedules a flush for the end of this event-loop turn, which writes replies and starts more commands. */
  wake(): void;
  /** Sends the client a frame that answers no command, such as a pub/sub message. */
  push(frame: Buffer): void;
  /** Runs a subscribe or unsubscribe command. Commands that the proxy receives later, from any client, wait for it. */
  changeSubscriptions(work: () => Promise<Buffer>): Promise<Buffer>;
  /** Stops taking commands, and closes the connection once the commands in flight are answered. */
  finish(): void;
  destroy(): void;
}

/** The client, as its subscriptions, tracking, watched keys and blocked commands see it. */
export interface ClientHandle {
  readonly connectionSettings: ConnectionSettings;
  readonly protocol: Protocol;
  readonly transport: Pick<ClientTransport, 'push' | 'finish'>;
  /** Returns the reply of a call that was sent for this client outside its reply queue. */
  replyOf(call: Call): Buffer;
  errorReply(problem: unknown): Buffer;
}

/** Sends a client's calls to a bucket's master. */
export interface CallSender {
  sendTo(bucket: Bucket, call: Call, backend?: BackendClient): void;
  /** Answers a call that was never sent, with the error reply for `problem`. */
  failUnsent(call: Call, problem: unknown): void;
  /** Closes the client after an exception in the proxy, so that a bug costs no other client its connection. */
  crash(problem: unknown): void;
}

export interface CommandRunner {
  /** Runs a command that is safe to repeat, as this client's user, and returns the reply. */
  ask(bucket: Bucket, request: Buffer): Promise<Buffer>;
}

/**
 * Lends connections that no other client uses. A client with CLIENT TRACKING on gets its own tracked
 * connections, so that Redis tracks its reads.
 */
export interface ConnectionLender {
  borrow(bucket: Bucket): BackendClient;
  giveBack(backend: BackendClient): void;
  /** Gives a connection back once `requests` have cleared its state. */
  giveBackAfter(backend: BackendClient, requests: readonly Buffer[]): Promise<void>;
  /** Closes a connection that must not be lent again, because something in flight would reach its next user. */
  discard(backend: BackendClient): void;
}

/** The commands between MULTI and EXEC. */
export interface OpenTransaction {
  readonly bytes: number;
  readonly length: number;
  /** Whether a command was rejected, so that EXEC will abort. */
  dirty: boolean;
  queue(command: Command, slot: Call): void;
  /** Answers MULTI and the commands queued so far. */
  answerQueued(): void;
  exec(command: Command, slot: Call): void;
  discard(): Promise<void>;
  /** Ends the transaction without a reply, when the client disconnects or resets. */
  drop(): void;
}

/** A command on which a client is blocked, such as BLPOP or WAIT. */
export interface BlockedCommand {
  /** The reply, or an empty buffer if the client left before the command had a reply. */
  readonly reply: Promise<Buffer>;
  /** Tells the command that the client has closed its side of the connection. */
  abandon(): void;
  /** Runs CLIENT UNBLOCK on behalf of `caller`. Returns whether the command was still waiting. */
  unblock(caller: CommandRunner, withError: boolean): Promise<boolean>;
}
