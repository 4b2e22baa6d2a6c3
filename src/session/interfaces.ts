/** What a session is given, and the narrow views of it that its parts get in place of the whole session. */
import type { Logger } from 'pino';
import type { BackendClient } from '../backend/backend-client.js';
import type { Call } from '../backend/call.js';
import type { ConnectionSettings, Login } from '../backend/connection-settings.js';
import type { Pool } from '../backend/pool.js';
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

/** What all the sessions of one proxy share. It has no getter, since one would make V8 look every field up by name. */
export interface SessionDeps {
  readonly router: Router;
  readonly topology: Buckets;
  readonly commands: CommandLoader;
  readonly sharedConnections: SharedConnections;
  readonly pool: Pool;
  readonly rights: Rights;
  /** The list in which a command's keys are looked up. Sessions share it, since each fills and clears it in one call. */
  readonly keyList: KeyList;
  /** What clients run as before they send AUTH. Undefined unless they are trusted with the proxy's own login. */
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
  /** The client has closed its side, or is gone. */
  readonly hasLeft: boolean;
  readonly inputSize: number;
  readonly outputSize: number;
  /** Has replies written and more commands taken, at the end of this turn. */
  wake(): void;
  push(frame: Buffer): void;
  /** Runs a subscription or unsubscription, which the commands that the proxy receives later must wait for. */
  changeSubscriptions(work: () => Promise<Buffer>): Promise<Buffer>;
  /** Takes no more commands, and closes once those under way are answered. */
  finish(): void;
  destroy(): void;
}

/** The client, as its subscriptions, tracking, watched keys and blocked commands see it. */
export interface ClientHandle {
  readonly connectionSettings: ConnectionSettings;
  readonly protocol: Protocol;
  readonly transport: Pick<ClientTransport, 'push' | 'finish'>;
  /** The reply of a call that was sent for this client outside its reply queue. */
  replyOf(call: Call): Buffer;
  errorReply(problem: unknown): Buffer;
}

/** Sends a client's calls to a bucket's master. */
export interface CallSender {
  sendTo(bucket: Bucket, call: Call, backend?: BackendClient): void;
  /** Answers a call that was never sent with the error for `problem`. */
  failUnsent(call: Call, problem: unknown): void;
  /** Closes the client after an exception in the proxy, so that a bug costs no other client its connection. */
  crash(problem: unknown): void;
}

export interface CommandRunner {
  /** Runs a harmless command as this client, and gives the reply. */
  ask(bucket: Bucket, request: Buffer): Promise<Buffer>;
}

/** Lends connections that no other client uses. With tracking on they are the tracked ones, so that reads count. */
export interface ConnectionLender {
  borrow(bucket: Bucket): BackendClient;
  giveBack(backend: BackendClient): void;
  /** Gives a connection back once `requests` have cleared its state. */
  giveBackAfter(backend: BackendClient, requests: readonly Buffer[]): Promise<void>;
  /** For a connection that must not be lent again, since something on its way would reach the next user. */
  discard(backend: BackendClient): void;
}

/** The commands between MULTI and EXEC. */
export interface OpenTransaction {
  readonly bytes: number;
  readonly length: number;
  /** A command was refused, so EXEC will abort. */
  dirty: boolean;
  queue(command: Command, slot: Call): void;
  /** Answers MULTI and the commands queued so far. */
  catchUp(): void;
  exec(command: Command, slot: Call): void;
  discard(): Promise<void>;
  /** Ends the transaction of a client that is gone. */
  drop(): void;
}

/** What a blocked client waits for. */
export interface BlockedCommand {
  /** Empty when the client left before there was one. */
  readonly reply: Promise<Buffer>;
  /** The client has closed its side. */
  abandon(): void;
  /** CLIENT UNBLOCK, by `caller`. Returns whether the command was still waiting. */
  unblock(caller: CommandRunner, withError: boolean): Promise<boolean>;
}
