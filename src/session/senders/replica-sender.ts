import { type Call, type CallInterceptor, REPEATABLE, REPLICA_READ } from '../../backend/call.js';
import { ANY_KEY, keyOf } from '../../backend/resend.js';
import type { ConnectionSet } from '../../backend/shared-connections.js';
import type { UpstreamListener } from '../../backend/upstream.js';
import { ERROR } from '../../resp/bytes.js';
import { isErrorWith } from '../../resp/frames.js';
import type { Home } from '../../routing/router.js';
import type { Bucket } from '../../topology/bucket.js';
import type { CallSender, SessionDeps } from '../interfaces.js';
import type { Sender } from './sender.js';

/** After these errors a read is resent to the master, which may succeed. Users and scripts are not replicated. */
const REPLICA_ERRORS = [
  'LOADING',
  'MASTERDOWN',
  'MOVED',
  'ASK',
  'TRYAGAIN',
  'CLUSTERDOWN',
  'NOPERM',
  'NOAUTH',
  'NOSCRIPT',
  'BUSY',
];

interface ReplicaClient extends CallSender {
  readonly id: number;
  readonly connections: ConnectionSet;
  readonly isTracking: boolean;
}

interface PendingCall {
  readonly home: Home;
  readonly call: Call;
}

interface Read extends PendingCall {
  readonly key: ReturnType<typeof keyOf>;
}

/**
 * Sends one client's reads to replicas, and to the master when a replica fails. A read may miss the client's earlier
 * writes, but never sees a later write: a write waits for the reads of its key that are still at a replica.
 */
export class ReplicaSender implements Sender, CallInterceptor, UpstreamListener {
  private readonly reads = new Map<Call, Read>();
  private readonly waiting: PendingCall[] = [];
  /**
   * The buckets that this sender listens to. A move must see the calls here, which are on no connection to a master.
   */
  private readonly watched = new Set<Bucket>();

  constructor(
    private readonly session: ReplicaClient,
    private readonly deps: Pick<SessionDeps, 'router' | 'topology'>,
    private readonly toMasters: Sender | undefined,
  ) {}

  send(home: Home, call: Call): void {
    if (this.waiting.length === 0 && !this.mustWait(call)) {
      this.dispatch(home, call);
    } else {
      this.waiting.push({ home, call });
      this.watch(home.bucket);
    }
  }

  withdraws(): boolean {
    return false;
  }

  intercepts(call: Call): boolean {
    const read = this.reads.get(call);
    const failed =
      call.failure !== undefined ||
      (call.replyType === ERROR && isErrorWith(call.replyBytes(), ...REPLICA_ERRORS));
    call.interceptor = undefined;
    this.reads.delete(call);
    if (failed && read !== undefined) {
      call.clearReply();
      this.toMaster(read.home, call);
    }
    this.resume();
    return failed && read !== undefined;
  }

  upstreamChanged(): void {}

  unsettled(): Call[] {
    return [...this.reads.keys(), ...this.waiting.map(({ call }) => call)];
  }

  abortCalls(): void {
    for (const { call } of this.waiting.splice(0)) {
      call.fail('unsent', 'ERR keys may have moved while this proxy was cut off; the command had no effect');
    }
    // The replies to reads in flight are passed on as they are, and no read is resent.
    this.reads.clear();
  }

  private mustWait(call: Call): boolean {
    if (call.flags & REPEATABLE || this.reads.size === 0) return false;
    const key = keyOf(call);
    for (const read of this.reads.values())
      if (key === ANY_KEY || read.key === ANY_KEY || read.key === key) return true;
    return false;
  }

  private dispatch(home: Home, call: Call): void {
    const { session, deps } = this;
    // Tracking is set up only on masters. A cluster's replica reports a key that has migrated as missing.
    const eligible =
      call.flags & REPLICA_READ &&
      !session.isTracking &&
      !home.bucket.preconditionPending &&
      !deps.router.redirects?.resharding;
    const replica = eligible ? deps.topology.replicasOf(home.bucket).pick(session.id) : undefined;
    if (replica === undefined) {
      this.toMaster(home, call);
      return;
    }
    this.reads.set(call, { home, call, key: keyOf(call) });
    this.watch(home.bucket);
    call.interceptor = this;
    session.connections.backend(replica).send(call);
  }

  private toMaster(home: Home, call: Call): void {
    if (this.toMasters === undefined) this.session.sendTo(home.bucket, call);
    else this.toMasters.send(home, call);
  }

  private resume(): void {
    while (this.waiting[0] !== undefined && !this.mustWait(this.waiting[0].call)) {
      const { home, call } = this.waiting.shift() as PendingCall;
      this.dispatch(home, call);
    }
    if (this.reads.size > 0 || this.waiting.length > 0) return;
    for (const bucket of this.watched) bucket.unwatch(this);
    this.watched.clear();
  }

  private watch(bucket: Bucket): void {
    this.watched.add(bucket);
    bucket.watch(this);
  }
}
