import type { BackendClient } from '../backend/backend-client.js';
import { Call, REPEATABLE } from '../backend/call.js';
import type { Pool } from '../backend/pool.js';
import { atMost, coalesced } from '../common/wait.js';
import { decodeReplies } from '../resp/decode.js';
import { request } from '../resp/encode.js';
import { textOf } from '../resp/frames.js';
import { anyServer } from '../routing/choose.js';
import type { Router } from '../routing/router.js';

/** A slow bucket does not hold new clients up for longer. They get the last known answer. */
const TIMEOUT_MS = 250;
/** "A password is needed" is believed for this long, since finding it out takes a new connection. */
const LOCKED_MS = 100;
/** "None is needed" is checked this often, or the first outage after a password was set would let anyone in. */
const OPEN_MS = 1000;

const CHECK = [request(['RESET']), request(['PING'])];

/**
 * Finds out whether Redis would serve a client that has no password. A shared connection cannot tell: one that
 * was opened before a password was set stays authenticated. RESET makes Redis decide anew.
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
    private readonly pool: Pool,
  ) {}

  async isOpen(): Promise<boolean> {
    if (this.checkedAt < 0) {
      // There is no earlier answer to fall back on.
      await this.check();
      if (this.checkedAt < 0)
        throw new Error(`cannot tell whether Redis asks for a password: ${this.problem}`);
      return this.open;
    }
    const knownLocked = !this.open && performance.now() - this.checkedAt < LOCKED_MS;
    if (!knownLocked && anyServer(this.router).available) await atMost(TIMEOUT_MS, this.check());
    return this.open;
  }

  /** Gives the answer to go by until a server can be asked. */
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
    this.timer ??= setInterval(() => this.open && void this.isOpen().catch(() => {}), OPEN_MS);
    const server = anyServer(this.router);
    if (this.backend?.upstream !== server) {
      this.backend?.close();
      this.backend = this.pool.open(server, { login: undefined, protocol: 2, db: 0 });
    }
    const [call, settled] = Call.awaited(CHECK, REPEATABLE);
    this.backend.send(call);
    // The next check may find a bucket that is up.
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
