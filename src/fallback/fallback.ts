/** Assembles the fallback. This file and lmdb are loaded only when the feature is on. */

import { resolve } from 'node:path';
import type { Call } from '../backend/call.js';
import type { ConnectionSettings } from '../backend/connection-settings.js';
import type { Command } from '../commands/spec.js';
import { CommandTable } from '../commands/table.js';
import { messageOf, OperatorError } from '../common/errors.js';
import type { FallbackOptions, ProxyOptions } from '../common/options.js';
import { atMost } from '../common/wait.js';
import type { Dispatcher } from '../dispatch/dispatcher.js';
import type { ProxyContext, ProxySession } from '../handlers/context.js';
import type { Fallback, FallbackStats } from '../handlers/fallback.js';
import { verbatim } from '../resp/encode.js';
import { isError, isErrorWith, textOf } from '../resp/frames.js';
import { anyServer } from '../routing/choose.js';
import { AclSnapshot } from './acl-snapshot.js';
import { Authorizer } from './authorizer.js';
import { BackgroundTasks } from './background-tasks.js';
import { CacheUpdater } from './cache-updater.js';
import { FallbackExecutor } from './executor.js';
import { checkFormat, createReserveFile, deleteReserveFile, makeFolder } from './folder.js';
import { FolderLock } from './folder-lock.js';
import { answerHandshake, versionOf } from './handshake.js';
import { ownInfo, withFallbackSection } from './info.js';
import { KeySearch } from './key-search.js';
import { MemoryCache } from './memory-cache.js';
import { Outage } from './outage.js';
import { OwnConnections } from './own-connections.js';
import { claimStore } from './owner.js';
import { ReplayLease } from './replay-lease.js';
import { Replayer } from './replayer.js';
import { FallbackRouter, type FallbackRouterParts } from './router.js';
import { Store } from './store.js';
import { Trackers } from './trackers.js';

const CHANGES_USERS = /^(acl\|(setuser|deluser|load)|config\|set)$/;
/** How long a shutdown waits for the batch that is being replayed. What is left is replayed at the next start. */
const CLOSE_TIMEOUT_MS = 1000;

/** How long the start waits for the first ACL snapshot. Hashing takes some 50 ms for each password. */
const FIRST_SNAPSHOT_TIMEOUT_MS = 2000;

type OpenOptions = Pick<ProxyOptions, 'redisAccess' | 'failoverWaitMs' | 'worker' | 'sharding'>;

const hasOtherWorkers = ({ worker }: OpenOptions): boolean => (worker?.count ?? 1) > 1;

/** Owns the parts of the fallback, which answers string commands during an outage and replays the writes later. */
export class RunningFallback implements Fallback {
  private readonly parts: FallbackRouterParts;
  private readonly aclSnapshot: AclSnapshot;
  private readonly memory: MemoryCache;
  private readonly trackers: Trackers;
  private readonly backgroundTasks: BackgroundTasks;
  private readonly routers = new WeakMap<ProxySession, FallbackRouter>();
  private readonly startTimer: NodeJS.Timeout;
  private closing: Promise<void> | undefined;

  private constructor(
    private readonly context: ProxyContext,
    dispatcher: Dispatcher,
    { folder, memoryBytes, miss }: FallbackOptions,
    proxyOptions: OpenOptions,
    private readonly lock: FolderLock,
    store: Store,
  ) {
    const { router, log } = context;
    const { redisAccess, failoverWaitMs } = proxyOptions;
    const shared = hasOtherWorkers(proxyOptions);
    // Workers have no memory cache. A worker misses the other workers' writes, so it could serve a client a
    // value older than that client's own write.
    const memory = new MemoryCache(shared ? 0 : memoryBytes);
    const ownConnections = new OwnConnections(context, redisAccess);
    const aclSnapshot = new AclSnapshot(context, store);
    const authorizer = new Authorizer(aclSnapshot);
    const outage = new Outage(router, new KeySearch(context, aclSnapshot));
    const trackers = new Trackers(context, redisAccess, memory);
    const lease = shared ? new ReplayLease(store, lock, failoverWaitMs) : undefined;
    const freeDiskSpace = (): void => deleteReserveFile(folder);
    const replayer = new Replayer({
      context,
      outage,
      store,
      memory,
      trackers,
      ownConnections,
      lease,
      freeDiskSpace,
    });

    this.aclSnapshot = aclSnapshot;
    this.memory = memory;
    this.trackers = trackers;
    this.backgroundTasks = new BackgroundTasks({
      outage,
      store,
      aclSnapshot,
      replayer,
      log,
      onBacklogEmpty: () => createReserveFile(folder),
    });
    this.parts = {
      dispatcher,
      outage,
      store,
      authorizer,
      replayer,
      executor: new FallbackExecutor(store, memory, outage, authorizer, miss === 'nil'),
      cacheUpdater: new CacheUpdater(memory, trackers),
      onReply: (session, command, slot) => this.onReply(session, command, slot),
    };
    dispatcher.filter = (session, command) => this.run(session, command);
    this.startTimer = setTimeout(() => this.reportReadyInFallback(), failoverWaitMs);
    log.info({ folder, backlog: store.totals.entries }, 'the fallback store is open');
  }

  static async open(
    context: ProxyContext,
    dispatcher: Dispatcher,
    options: FallbackOptions,
    proxyOptions: OpenOptions,
  ): Promise<RunningFallback> {
    const folder = resolve(options.folder);
    const lock = new FolderLock(folder, proxyOptions.worker?.group);
    let store: Store | undefined;
    try {
      makeFolder(folder);
      await lock.acquire();
      checkFormat(folder);
      store = new Store({
        folder,
        maxBytes: options.diskBytes,
        shared: hasOtherWorkers(proxyOptions),
        log: context.log,
      });
      await claimStore(store, folder, proxyOptions.sharding);
      if (store.isEmpty) createReserveFile(folder);
      return new RunningFallback(context, dispatcher, { ...options, folder }, proxyOptions, lock, store);
    } catch (error) {
      await store?.close();
      lock.release();
      if (error instanceof OperatorError) throw error;
      throw new OperatorError(`cannot use the fallback-dir ${folder}: ${messageOf(error)}`);
    }
  }

  /** Resolves when the fallback is ready to take over. Called once the proxy can route. */
  async begin(): Promise<void> {
    clearTimeout(this.startTimer);
    await atMost(FIRST_SNAPSHOT_TIMEOUT_MS, Promise.all([this.aclSnapshot.refresh(), this.trackers.start()]));
    this.parts.outage.isRouting = true;
  }

  /** Lets a proxy that could not start accept clients, using an earlier run's snapshot. Returns false without one. */
  startFromSnapshot(): boolean {
    const { authorizer } = this.parts;
    const { commands, authProbe } = this.context;
    if (authorizer.facts === undefined) return false;
    if (commands.table.commands.length < authorizer.facts.commands.length)
      commands.table = new CommandTable(authorizer.facts.commands);
    authProbe.assume(authorizer.accepts(undefined));
    return true;
  }

  private run(session: ProxySession, command: Command): void {
    let fallbackRouter = this.routers.get(session);
    if (fallbackRouter === undefined) {
      fallbackRouter = new FallbackRouter(session, this.parts);
      this.routers.set(session, fallbackRouter);
    }
    fallbackRouter.run(command);
  }

  async answerConnectionRequest(
    connectionSettings: ConnectionSettings,
    request: Buffer,
  ): Promise<Buffer | undefined> {
    return this.hasNoServer ? answerHandshake(this.parts.authorizer, connectionSettings, request) : undefined;
  }

  stats(): FallbackStats {
    const { outage, store, executor, replayer } = this.parts;
    const { entries, bytes } = store.totals;
    return {
      bucketsInFallback: outage.serversInFallback.length,
      backlogEntries: entries,
      backlogBytes: bytes,
      memoryBytes: this.memory.bytes,
      served: executor.served,
      refused: executor.refused,
      replayed: replayer.replayed,
    };
  }

  /** Stops the fallback. Called once the clients are gone, and while the buckets can still be reached. */
  close(): Promise<void> {
    this.closing ??= this.shutDown();
    return this.closing;
  }

  private async shutDown(): Promise<void> {
    clearTimeout(this.startTimer);
    this.backgroundTasks.close();
    this.aclSnapshot.close();
    await atMost(CLOSE_TIMEOUT_MS, this.parts.replayer.close());
    this.trackers.close();
    await this.parts.store.close();
    this.lock.release();
  }

  /** Reports the proxy as ready before it has found its servers, so that a load balancer sends it clients. */
  private reportReadyInFallback(): void {
    const { meter, log } = this.context;
    if (this.parts.authorizer.facts === undefined) {
      log.warn('cannot start in fallback: no earlier run has stored the users of every bucket');
      return;
    }
    if (meter.phase === 'starting') meter.phase = 'ready';
    log.warn('starting in fallback');
  }

  private get hasNoServer(): boolean {
    return anyServer(this.context.router).failure !== undefined;
  }

  private onReply(session: ProxySession, command: Command, slot: Call): void {
    const { name } = command.spec;
    if (name === 'info') this.completeInfo(session, command, slot);
    else if (CHANGES_USERS.test(name)) void this.aclSnapshot.refresh();
  }

  private completeInfo(session: ProxySession, command: Command, slot: Call): void {
    const reply = slot.replyBytes();
    let text = isError(reply) ? undefined : textOf(reply);
    if (isErrorWith(reply, 'MASTERDOWN') && this.hasNoServer) {
      const grant = this.parts.authorizer.find(session.connectionSettings.login);
      if (grant?.allows('info')) text = ownInfo(session, command, versionOf(grant));
    }
    if (text !== undefined)
      slot.setReply(verbatim(session.protocol, withFallbackSection(text, command, this.stats())));
  }
}
