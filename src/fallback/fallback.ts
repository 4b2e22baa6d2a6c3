/** Puts the fallback together. This file, and lmdb with it, is loaded only when the feature is on. */

import { resolve } from 'node:path';
import type { Call } from '../backend/call.js';
import type { Profile } from '../backend/connection-settings.js';
import type { Command } from '../commands/spec.js';
import { CommandTable } from '../commands/table.js';
import { messageOf, OperatorError } from '../common/errors.js';
import type { FallbackOptions, ProxyOptions } from '../common/options.js';
import { atMost } from '../common/wait.js';
import type { Dispatcher } from '../dispatch/dispatcher.js';
import type { ProxySession, Services } from '../handlers/context.js';
import type { Fallback, FallbackStats } from '../handlers/fallback.js';
import { verbatim } from '../resp/encode.js';
import { isError, isErrorWith, textOf } from '../resp/frames.js';
import { anyServer } from '../routing/choose.js';
import { Access } from './access.js';
import { Survey } from './acl-snapshot.js';
import { Caretaker } from './background-tasks.js';
import { Learner } from './cache-updater.js';
import { Desk } from './executor.js';
import { checkFormat, keepReserve, makeFolder, spendReserve } from './folder.js';
import { FolderLock } from './folder-lock.js';
import { judgeRequest, versionOf } from './handshake.js';
import { ownInfo, withFallbackSection } from './info.js';
import { KeySearch } from './key-search.js';
import { Memory } from './memory.js';
import { Outage } from './outage.js';
import { OwnLanes } from './own-connections.js';
import { claim } from './owner.js';
import { ReplayLease } from './replay-lease.js';
import { Replayer } from './replayer.js';
import { Gate, type GateParts } from './router.js';
import { Store } from './store.js';
import { Trackers } from './trackers.js';

const CHANGES_USERS = /^(acl\|(setuser|deluser|load)|config\|set)$/;
/** How long a shutdown waits for the batch that is being replayed. What is left is replayed at the next start. */
const CLOSE_MS = 1000;

/** Each password takes some 50 ms to hash, and a server with very many must not hold the start up. */
const FIRST_SURVEY_MS = 2000;

type Context = Pick<ProxyOptions, 'redisAccess' | 'failoverWaitMs' | 'worker' | 'sharding'>;

const hasSiblings = ({ worker }: Context): boolean => (worker?.count ?? 1) > 1;

export class RunningFallback implements Fallback {
  private readonly parts: GateParts;
  private readonly survey: Survey;
  private readonly memory: Memory;
  private readonly trackers: Trackers;
  private readonly caretaker: Caretaker;
  private readonly gates = new WeakMap<ProxySession, Gate>();
  private readonly startTimer: NodeJS.Timeout;
  private closing: Promise<void> | undefined;

  private constructor(
    private readonly services: Services,
    dispatcher: Dispatcher,
    { folder, memoryBytes, miss }: FallbackOptions,
    context: Context,
    private readonly lock: FolderLock,
    store: Store,
  ) {
    const { router, log } = services;
    const { redisAccess, failoverWaitMs } = context;
    const shared = hasSiblings(context);
    // A worker does not see what its siblings write to Redis, so it could show a client a value older than its own.
    const memory = new Memory(shared ? 0 : memoryBytes);
    const lanes = new OwnLanes(services, redisAccess);
    const survey = new Survey(services, store);
    const access = new Access(survey);
    const outage = new Outage(router, new KeySearch(services, survey));
    const trackers = new Trackers(services, redisAccess, memory);
    const lease = shared ? new ReplayLease(store, lock, failoverWaitMs) : undefined;
    const makeRoom = (): void => spendReserve(folder);
    const replayer = new Replayer({ services, outage, store, memory, trackers, lanes, lease, makeRoom });

    this.survey = survey;
    this.memory = memory;
    this.trackers = trackers;
    this.caretaker = new Caretaker({
      outage,
      store,
      survey,
      replayer,
      log,
      emptied: () => keepReserve(folder),
    });
    this.parts = {
      dispatcher,
      outage,
      store,
      access,
      replayer,
      desk: new Desk(store, memory, outage, access, miss === 'nil'),
      learner: new Learner(memory, trackers),
      landed: (session, command, slot) => this.landed(session, command, slot),
    };
    dispatcher.filter = (session, command) => this.run(session, command);
    this.startTimer = setTimeout(() => this.announceStart(), failoverWaitMs);
    log.info({ folder, backlog: store.totals.entries }, 'the fallback store is open');
  }

  static async open(
    services: Services,
    dispatcher: Dispatcher,
    options: FallbackOptions,
    context: Context,
  ): Promise<RunningFallback> {
    const folder = resolve(options.folder);
    const lock = new FolderLock(folder, context.worker?.group);
    let store: Store | undefined;
    try {
      makeFolder(folder);
      await lock.acquire();
      checkFormat(folder);
      store = new Store({
        folder,
        maxBytes: options.diskBytes,
        shared: hasSiblings(context),
        log: services.log,
      });
      await claim(store, folder, context.sharding);
      if (store.isEmpty) keepReserve(folder);
      return new RunningFallback(services, dispatcher, { ...options, folder }, context, lock, store);
    } catch (error) {
      await store?.close();
      lock.release();
      if (error instanceof OperatorError) throw error;
      throw new OperatorError(`cannot use the fallback-dir ${folder}: ${messageOf(error)}`);
    }
  }

  /** The proxy can route from now on. Resolves once the fallback would be able to take over. */
  async begin(): Promise<void> {
    clearTimeout(this.startTimer);
    await atMost(FIRST_SURVEY_MS, Promise.all([this.survey.refresh(), this.trackers.start()]));
    this.parts.outage.isRouting = true;
  }

  /** Lets clients into a proxy that could not start, if an earlier run has left what it needs. Returns whether. */
  takeOverStart(): boolean {
    const { access } = this.parts;
    const { commands, doorman } = this.services;
    if (access.facts === undefined) return false;
    if (commands.table.commands.length < access.facts.commands.length)
      commands.table = new CommandTable(access.facts.commands);
    doorman.assume(access.accepts(undefined));
    return true;
  }

  private run(session: ProxySession, command: Command): void {
    let gate = this.gates.get(session);
    if (gate === undefined) {
      gate = new Gate(session, this.parts);
      this.gates.set(session, gate);
    }
    gate.run(command);
  }

  async standIn(profile: Profile, request: Buffer): Promise<Buffer | undefined> {
    return this.hasNoServer ? judgeRequest(this.parts.access, profile, request) : undefined;
  }

  stats(): FallbackStats {
    const { outage, store, desk, replayer } = this.parts;
    const { entries, bytes } = store.totals;
    return {
      bucketsInFallback: outage.fallen.length,
      backlogEntries: entries,
      backlogBytes: bytes,
      memoryBytes: this.memory.bytes,
      served: desk.served,
      refused: desk.refused,
      replayed: replayer.replayed,
    };
  }

  /** Called once the clients are gone, and while the buckets can still be reached. */
  close(): Promise<void> {
    this.closing ??= this.shutDown();
    return this.closing;
  }

  private async shutDown(): Promise<void> {
    clearTimeout(this.startTimer);
    this.caretaker.close();
    this.survey.close();
    await atMost(CLOSE_MS, this.parts.replayer.close());
    this.trackers.close();
    await this.parts.store.close();
    this.lock.release();
  }

  /** A load balancer must send clients to a proxy that can serve them, though it has not found its servers. */
  private announceStart(): void {
    const { meter, log } = this.services;
    if (this.parts.access.facts === undefined) {
      log.warn('cannot start in fallback: no earlier run has stored the users of every bucket');
      return;
    }
    if (meter.phase === 'starting') meter.phase = 'ready';
    log.warn('starting in fallback');
  }

  private get hasNoServer(): boolean {
    return anyServer(this.services.router).failure !== undefined;
  }

  private landed(session: ProxySession, command: Command, slot: Call): void {
    const { name } = command.spec;
    if (name === 'info') this.completeInfo(session, command, slot);
    else if (CHANGES_USERS.test(name)) void this.survey.refresh();
  }

  private completeInfo(session: ProxySession, command: Command, slot: Call): void {
    const reply = slot.replyBytes();
    let text = isError(reply) ? undefined : textOf(reply);
    if (isErrorWith(reply, 'MASTERDOWN') && this.hasNoServer) {
      const grant = this.parts.access.find(session.profile.login);
      if (grant?.allows('info')) text = ownInfo(session, command, versionOf(grant));
    }
    if (text !== undefined)
      slot.setReply(verbatim(session.protocol, withFallbackSection(text, command, this.stats())));
  }
}
