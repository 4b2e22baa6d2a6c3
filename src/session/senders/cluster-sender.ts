import { type Call, type CallInterceptor, SEVERAL_KEYS } from '../../backend/call.js';
import { redirectionOf, sendAsking } from '../../backend/redirection.js';
import { followRedirects } from '../../routing/retry.js';
import type { Home, Redirects, Route } from '../../routing/router.js';
import type { Bucket } from '../../topology/bucket.js';
import type { CallSender } from '../interfaces.js';
import type { Sender } from './sender.js';

/** Finished calls are removed from `pendingCalls` when there are more than this many. */
const MAX_FINISHED_CALLS = 256;

/** Tracks one call while it is in flight to a cluster node. */
class PendingCall implements CallInterceptor {
  bucket: Bucket | undefined = undefined;
  /** Whether the call came back without having run, and must be sent again. */
  bounced = false;

  constructor(
    private readonly sender: ClusterSender,
    readonly home: Home,
    readonly call: Call,
  ) {}

  withdraws(): boolean {
    if (this.sender.hasBouncedCalls) this.sender.onReturn(this, true);
    return this.bounced;
  }

  intercepts(call: Call): boolean {
    // A bucket that has lost all its slots fails the calls that were waiting for it.
    const misplaced = call.failure === 'unsent' && this.bucket?.gone === true;
    const bounced = misplaced || (call.failure === undefined && redirectionOf(call) !== undefined);
    this.sender.onReturn(this, bounced);
    return bounced;
  }
}

/**
 * Follows MOVED, ASK and TRYAGAIN for one client, without letting a command overtake an earlier command on its key.
 *
 * Calls are pipelined until one bounces, that is, comes back without having run. A node that has redirected a
 * key keeps redirecting it, so the later commands on that key bounce too. After a bounce, nothing more is
 * written until all calls are back. The bounced calls are then resent, one at a time for each hash slot.
 *
 * A new call also waits for the calls in flight in two cases. After the slot map has changed, it could
 * overtake a call that is about to be redirected. And a call with several keys may be refused, while a later
 * call on only one of those keys is not.
 */
export class ClusterSender implements Sender {
  /** Whether a call has bounced, and the bounced calls have not all been resent yet. */
  hasBouncedCalls = false;

  private pendingCalls: PendingCall[] = [];
  private inFlight = 0;
  private waiting: PendingCall[] = [];
  private readonly withSeveralKeys = new Set<Home>();
  private version = 0;

  constructor(
    private readonly session: CallSender,
    readonly redirects: Redirects,
  ) {}

  send(home: Home, call: Call): void {
    const pending = new PendingCall(this, home, call);
    if (this.waiting.length === 0 && this.maySend(home)) this.sendNow(pending);
    else this.waiting.push(pending);
  }

  onReturn(pending: PendingCall, bounced: boolean): void {
    pending.call.interceptor = undefined;
    pending.bounced = bounced;
    this.hasBouncedCalls ||= bounced;
    if (pending.call.flags & SEVERAL_KEYS) this.withSeveralKeys.delete(pending.home);
    this.inFlight--;

    if (this.hasBouncedCalls) {
      if (this.inFlight === 0)
        queueMicrotask(() => void this.resendBounced().catch((problem) => this.session.crash(problem)));
      return;
    }
    if (this.inFlight === 0) this.pendingCalls = [];
    else if (this.pendingCalls.length > this.inFlight + MAX_FINISHED_CALLS)
      this.pendingCalls = this.pendingCalls.filter((it) => it.call.interceptor === it);
    if (this.waiting.length > 0) queueMicrotask(() => this.resume());
  }

  private maySend(home: Home): boolean {
    if (this.hasBouncedCalls) return false;
    if (this.inFlight === 0) this.version = this.redirects.version;
    return (
      this.version === this.redirects.version &&
      !(this.withSeveralKeys.size > 0 && this.withSeveralKeys.has(home))
    );
  }

  private sendNow(pending: PendingCall): void {
    const { home, call } = pending;
    pending.bucket = home.bucket;
    call.interceptor = pending;
    this.pendingCalls.push(pending);
    this.inFlight++;
    if (call.flags & SEVERAL_KEYS) this.withSeveralKeys.add(home);
    this.session.sendTo(home.bucket, call);
  }

  private resume(): void {
    while (this.waiting[0] !== undefined && this.maySend(this.waiting[0].home))
      this.sendNow(this.waiting.shift() as PendingCall);
  }

  private async resendBounced(): Promise<void> {
    const lastResendByHome = new Map<Home, Promise<void>>();
    for (const pending of this.pendingCalls.filter(({ bounced }) => bounced)) {
      lastResendByHome.set(
        pending.home,
        (lastResendByHome.get(pending.home) ?? Promise.resolve()).then(() => this.deliver(pending)),
      );
    }
    await Promise.all(lastResendByHome.values());
    this.pendingCalls = [];
    this.hasBouncedCalls = false;
    this.resume();
  }

  private async deliver({ home, call }: PendingCall): Promise<void> {
    // The redirection with which the call bounced counts as the first attempt.
    let redirection = call.answered && call.failure === undefined ? redirectionOf(call) : undefined;
    try {
      await followRedirects(this, home, async (route) => {
        if (redirection === undefined) await this.attempt(call, route);
        const reply = (redirection ?? (call.failure === undefined ? redirectionOf(call) : undefined))?.reply;
        redirection = undefined;
        return reply ?? call.replyBytes();
      });
      call.settle();
    } catch (problem) {
      this.session.failUnsent(call, problem);
    }
  }

  private attempt(call: Call, { bucket, asking }: Route): Promise<void> {
    const { beforeWrite } = call;
    return new Promise((resolve) => {
      call.clearReply();
      call.interceptor = {
        withdraws: () => false,
        intercepts: () => {
          call.interceptor = undefined;
          call.beforeWrite = beforeWrite;
          resolve();
          return true;
        },
      };
      this.session.sendTo(bucket, call);
      if (asking) sendAsking(call);
    });
  }
}
