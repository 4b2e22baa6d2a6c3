import type { BackendClient } from '../backend/backend-client.js';
import { type Call, REPEATABLE } from '../backend/call.js';
import type { ConnectionSettings } from '../backend/connection-settings.js';
import type { ConnectionSet, SharedConnectionSet } from '../backend/shared-connections.js';
import type { CommandSpec } from '../commands/spec.js';
import { EMPTY } from '../common/bytes.js';
import { messageOf } from '../common/errors.js';
import { error, type Protocol, ReplyError } from '../resp/encode.js';
import { isError, textOf } from '../resp/frames.js';
import type { RequestFrame } from '../resp/request-frame.js';
import type { Home } from '../routing/router.js';
import type { Bucket } from '../topology/bucket.js';
import { DispatchQueue } from './dispatch-queue.js';
import type {
  BlockedCommand,
  CallSender,
  ClientHandle,
  ClientTransport,
  CommandRunner,
  ConnectionLender,
  OpenTransaction,
  SessionDeps,
} from './interfaces.js';
import { ReplyQueue, type ReplyQueueOwner } from './reply-queue.js';
import { checkOwnError } from './rights/own-errors.js';
import type { UserRights } from './rights/user-rights.js';
import { ClusterSender } from './senders/cluster-sender.js';
import { ReplicaSender } from './senders/replica-sender.js';
import type { Sender } from './senders/sender.js';
import { ClientWrites } from './state/client-writes.js';
import type { DedicatedConnections } from './state/dedicated-connections.js';
import type { Subscriptions } from './state/subscriptions.js';
import type { Tracking } from './state/tracking.js';
import type { Watch } from './state/watch.js';

/**
 * One client's state, as Redis would keep it, and the queues that keep its commands and replies in order.
 * `Deps` lets the handlers reach a wider context through the session than the session itself needs.
 */
export class Session<Deps extends SessionDeps = SessionDeps>
  implements ReplyQueueOwner, ClientHandle, CallSender, CommandRunner, ConnectionLender
{
  readonly replies: ReplyQueue = new ReplyQueue(this);
  readonly dispatchQueue: DispatchQueue;
  readonly writes: ClientWrites = new ClientWrites();
  readonly createdAt = Date.now();
  lastActiveAt = this.createdAt;
  lastCommand: CommandSpec | undefined = undefined;

  /** The connections that all clients with the same user, protocol and database share. */
  shared: SharedConnectionSet;
  /** The connections on which commands are sent now. It may change only while no command is in flight. */
  connections: ConnectionSet;
  /** No commands are taken while this is set. Only `pauseWhile` changes it. */
  isPaused = false;
  authenticated = false;
  /** Set after an exception in the proxy. Some of the client's commands may then never be answered. */
  crashed = false;

  name = '';
  libraryName = '';
  libraryVersion = '';
  noEvict = false;
  readsFromReplicas = false;
  replyMode: 'on' | 'off' | 'skip' = 'on';

  transaction: OpenTransaction | undefined = undefined;
  watch: Watch | undefined = undefined;
  subscriptions: Subscriptions | undefined = undefined;
  tracking: Tracking | undefined = undefined;
  monitor: DedicatedConnections | undefined = undefined;
  blocked: readonly BlockedCommand[] = [];
  lastPublish: Call | undefined = undefined;

  /** Undefined when commands go straight to the master of their bucket. */
  private sender: Sender | undefined = undefined;
  /** The slot that is being answered with an error that the proxy made itself. */
  private ownError: Call | undefined = undefined;
  /** The slot that is being settled a second time, after `checkOwnError` has checked its error. */
  private checkedError: Call | undefined = undefined;

  constructor(
    readonly id: number,
    readonly transport: ClientTransport,
    readonly context: Deps,
  ) {
    this.dispatchQueue = new DispatchQueue(context.router, (problem) => this.crash(problem), context.keyList);
    this.shared = context.sharedConnections.acquire(this.initialSettings);
    this.connections = this.shared;
    this.setReadsFromReplicas(context.readsFromReplicas);
  }

  get initialSettings(): ConnectionSettings {
    return { login: this.context.lendLogin(), protocol: 2, db: 0 };
  }

  get connectionSettings(): ConnectionSettings {
    return this.shared.connectionSettings;
  }

  get protocol(): Protocol {
    return this.shared.connectionSettings.protocol;
  }

  get rights(): UserRights {
    return this.context.rights.of(this.shared);
  }

  get isTracking(): boolean {
    return this.tracking !== undefined;
  }

  /** Whether single-key commands can take the fast path, because no state of the session affects them. */
  get isPlain(): boolean {
    return (
      this.authenticated &&
      this.transaction === undefined &&
      this.subscriptions === undefined &&
      this.tracking === undefined &&
      this.replyMode === 'on'
    );
  }

  /** The bytes that the client's queued transaction, watched keys and subscriptions take. */
  get stateSize(): number {
    return (this.transaction?.bytes ?? 0) + (this.watch?.bytes ?? 0) + (this.subscriptions?.bytes ?? 0);
  }

  /** Reserves the slot for a command's reply. The slot holds the request too, ready to be sent. */
  reserveReply(frame: RequestFrame, flags = 0): Call {
    const slot = this.replies.reserve(frame.buffer, frame.start, frame.end, flags);
    slot.muted = this.replyMode !== 'on';
    if (this.replyMode === 'skip') this.replyMode = 'on';
    return slot;
  }

  /** Reserves a slot for a reply that answers no command, such as a protocol error. */
  reserveEmptyReply(): Call {
    return this.replies.reserve(EMPTY, 0, 0, 0);
  }

  /** Chooses whether reads go to replicas. No command may be in flight. */
  setReadsFromReplicas(on: boolean): void {
    const { redirects } = this.context.router;
    const toMasters = redirects && new ClusterSender(this, redirects);
    this.readsFromReplicas = on;
    this.sender = on ? new ReplicaSender(this, this.context, toMasters) : toMasters;
  }

  /** Sends a call to the home of its keys. */
  send(home: Home, call: Call): void {
    if (this.sender === undefined) this.sendTo(home.bucket, call);
    else this.sender.send(home, call);
  }

  sendTo(bucket: Bucket, call: Call, backend: BackendClient = this.connections.backend(bucket)): void {
    if (!(call.flags & REPEATABLE)) this.writes.add(bucket);
    if (this.tracking !== undefined) this.tracking.prependCaching(call);
    call.origin = this.replies;
    backend.send(call);
  }

  async ask(bucket: Bucket, request: Buffer): Promise<Buffer> {
    return this.replyOf(await this.connections.backend(bucket).ask(request, REPEATABLE));
  }

  replyOf(call: Call): Buffer {
    if (call.failure === 'denied') this.onLoginRefused();
    return call.replyBytes();
  }

  borrow(bucket: Bucket): BackendClient {
    return this.tracking?.backend(bucket) ?? this.context.pool.borrow(bucket, this.connectionSettings);
  }

  giveBack(backend: BackendClient): void {
    if (!this.tracking?.owns(backend)) this.context.pool.giveBack(backend);
  }

  async giveBackAfter(backend: BackendClient, requests: readonly Buffer[]): Promise<void> {
    const isTracked = this.tracking?.owns(backend);
    await backend.updateConnection(requests);
    if (!isTracked) this.context.pool.giveBack(backend);
  }

  discard(backend: BackendClient): void {
    if (!this.tracking?.owns(backend)) backend.close();
  }

  /** Takes no more commands until `work` is done and `then` has run. `then` may pause the session again. */
  pauseWhile<T>(work: () => Promise<T>, then?: (result: T) => void): void {
    this.isPaused = true;
    void work()
      .then((result) => {
        this.isPaused = false;
        then?.(result);
      })
      .catch((problem: unknown) => {
        this.isPaused = false;
        this.crash(problem);
      })
      .finally(() => this.transport.wake());
  }

  /**
   * Runs `work` after every earlier command and before any later command. A buffer that it returns answers the slot.
   */
  runExclusive(slot: Call, work: () => Buffer | undefined | Promise<Buffer | undefined>): void {
    this.pauseWhile(async () => {
      await this.replies.whenFirst(slot);
      try {
        const reply = await work();
        if (reply !== undefined) this.answer(slot, reply);
      } catch (problem) {
        this.answer(slot, this.errorReply(problem));
      }
    });
  }

  /** Answers with a reply that the proxy has made, or has chosen among several buckets' replies. */
  answer(slot: Call, reply: Buffer): void {
    if (isError(reply)) this.noteOwnError(slot);
    slot.answer(reply);
  }

  /** Marks the slot's error as made by the proxy. Call it just before the slot is settled. */
  noteOwnError(slot: Call): void {
    this.ownError = slot;
  }

  failUnsent(call: Call, problem: unknown): void {
    call.failure = 'unsent';
    call.answer(this.errorReply(problem));
  }

  errorReply(problem: unknown): Buffer {
    if (problem instanceof ReplyError) return error(problem.message);
    this.context.log.error(
      { client: this.id, stack: (problem as Error).stack },
      'a command failed unexpectedly',
    );
    return error(`ERR keyferry failed: ${messageOf(problem)}`);
  }

  crash(problem: unknown): void {
    this.context.log.error(
      { client: this.id, stack: (problem as Error | undefined)?.stack },
      'closing a client after a fault',
    );
    this.crashed = true;
    this.transport.destroy();
  }

  /** Switches to a connection set that the caller has acquired. No command may be in flight. */
  async switchTo(connections: SharedConnectionSet): Promise<void> {
    this.context.sharedConnections.release(this.shared);
    this.shared = connections;
    this.useDefaultConnections();
    await Promise.all([
      this.watch?.applySettings(),
      this.tracking?.dedicated.applySettings(),
      this.subscriptions?.dedicated.applySettings(),
    ]);
  }

  /** Leaves the slow connections, and forgets the last PUBLISH. No command may be in flight. */
  useDefaultConnections(): void {
    this.connections = this.tracking ?? this.shared;
    this.lastPublish = undefined;
  }

  wake(): void {
    this.transport.wake();
  }

  /**
   * Closes a client whose login Redis refuses, as Redis does for a deleted user. A client without a login
   * stays connected, so that it can send AUTH.
   */
  onLoginRefused(): void {
    if (this.connectionSettings.login === undefined) this.authenticated = false;
    else this.transport.finish();
  }

  /** Counts an error reply. An error that the proxy made is held back until `checkOwnError` has checked it. */
  onErrorReply(call: Call): void {
    const isOwn = call !== this.checkedError && (call.failure !== undefined || call === this.ownError);
    this.ownError = undefined;
    this.checkedError = undefined;
    const check = isOwn ? checkOwnError(this, call) : undefined;
    if (check === undefined) {
      this.countError(call);
      return;
    }
    call.done = false;
    check
      .then(() => {
        this.checkedError = call;
        call.settle();
      })
      .catch((problem: unknown) => this.crash(problem));
  }

  /** Ends the transaction, WATCH, subscriptions, tracking and MONITOR, which all have dedicated connections. */
  dropState(): void {
    this.transaction?.drop();
    this.watch?.end();
    this.subscriptions?.end();
    this.tracking?.end();
    this.monitor?.close();
    this.monitor = undefined;
  }

  private countError(call: Call): void {
    const text = textOf(call.replyBytes());
    if (text.startsWith('NOPERM')) this.rights.noteRefusal();
    this.context.meter.recordError(text);
  }
}
