import type { BackendClient } from '../backend/backend-client.js';
import { Call, REPEATABLE } from '../backend/call.js';
import type { ConnectionPool } from '../backend/pool.js';
import { atMost, coalesced } from '../common/wait.js';
import { decodeReplies } from '../resp/decode.js';
import { request } from '../resp/encode.js';
import { textOf } from '../resp/frames.js';
import { anyServer } from '../routing/choose.js';
import type { Router } from '../routing/router.js';

/** A new client waits at most this long for a slow bucket, and then gets the last known answer. */
const TIMEOUT_MS = 250;
/** The answer that a password is needed is cached for this long, since each such check takes a new connection. */
const PASSWORD_NEEDED_CACHE_MS = 100;
/**
 * While no password is needed, the check repeats this often. Otherwise the first outage after a password was
 * set would let any client in.
 */
const OPEN_RECHECK_MS = 1000;

const CHECK = [request(['RESET']), request(['PING'])];

/**
 * Finds out whether Redis is open, that is, serves clients without a password. A shared connection cannot tell, because
 * it stays authenticated after a password is set. The probe sends RESET, which makes Redis decide again.
 */
export class AuthProbe {
  private backend: BackendClient | undefined;
  private open = false;
  private checkedAt = Number.NEGATIVE_INFINITY;
  private problem = '';
  private timer: NodeJS.Timeout | undefined;
  private closed = false;
  readonly check: () => Promise<void> = coalesced(() => this.ask());

  constructor(
    private readonly router: Router,
    private readonly pool: ConnectionPool,
  ) {}

  async isOpen(): Promise<boolean> {
    if (this.checkedAt < 0) {
      // There is no earlier answer to fall back on.
      await this.check();
      if (this.checkedAt < 0)
        throw new Error(`cannot tell whether Redis asks for a password: ${this.problem}`);
      return this.open;
    }
    const knownLocked = !this.open && performance.now() - this.checkedAt < PASSWORD_NEEDED_CACHE_MS;
    if (!knownLocked && anyServer(this.router).available) await atMost(TIMEOUT_MS, this.check());
    return this.open;
  }

  /** Sets the answer to use until a server can be asked. */
  assume(open: boolean): void {
    if (this.checkedAt >= 0) return;
    this.open = open;
    this.checkedAt = 0;
  }

  close(): void {
    this.closed = true;
    clearInterval(this.timer);
    this.backend?.close();
  }

  private async ask(): Promise<void> {
    if (this.closed) return;
    this.timer ??= setInterval(() => this.open && void this.isOpen().catch(() => {}), OPEN_RECHECK_MS);
    const server = anyServer(this.router);
    if (this.backend?.upstream !== server) {
      this.backend?.close();
      this.backend = this.pool.open(server, { login: undefined, protocol: 2, db: 0 });
    }
    const [call, settled] = Call.awaited(CHECK, REPEATABLE);
    this.backend.send(call);
    // Give up after a while, because the next check may find a bucket that is up.
    await atMost(4 * TIMEOUT_MS, settled);
    if (!call.done || (call.failure !== undefined && call.failure !== 'denied')) {
      this.problem = call.done ? textOf(call.replyBytes()) : 'no reply';
      return;
    }

    const pong = decodeReplies(call.replyBytes()).at(-1);
    this.open = !(pong instanceof Error && pong.message.startsWith('NOAUTH'));
    this.checkedAt = performance.now();
  }
}
