import type { Logger } from 'pino';
import { Call, REPEATABLE } from '../../backend/call.js';
import { loginOf } from '../../backend/connection-settings.js';
import type { ConnectionPool } from '../../backend/pool.js';
import type { SharedConnectionSet } from '../../backend/shared-connections.js';
import type { CommandSpec } from '../../commands/spec.js';
import type { ServerAccess } from '../../common/access.js';
import { ReplyError, request } from '../../resp/encode.js';
import { framesOf, isError, isErrorWith, textOf } from '../../resp/frames.js';
import type { Router } from '../../routing/router.js';
import type { Bucket } from '../../topology/bucket.js';
import { DRY_RUN_METHODS, DryRunConnection, type DryRunMethod, LoginRefused } from './dry-run.js';

/** If a bucket has not answered in this time, the next bucket is asked too. The first may be paused or stuck. */
const TIMEOUT_MS = 100;
/** A question above this size gets a connection of its own, and one more TIMEOUT_MS for each multiple of the size. */
const LARGE_QUESTION_BYTES = 1024 * 1024;
/** A question fails after this many connections have broken while it was being asked. */
const MAX_ATTEMPTS = 3;
/** A dry-run method that Redis has refused is not tried again for this long. Each try adds an entry to ACL LOG. */
const REFUSED_METHOD_MS = 60_000;
/** A login that Redis has refused is not tried again for this long. */
const REFUSED_LOGIN_MS = 1000;

const EMPTY_TRANSACTION = [request(['MULTI']), request(['EXEC'])];
const HELLO = request(['HELLO']);

export interface RightsCheckerDeps {
  readonly router: Router;
  readonly pool: ConnectionPool;
  /** The proxy's own credentials and TLS settings for Redis. */
  readonly access: ServerAccess;
  readonly log: Logger;
}

/** The result of a check. A ReplyError is Redis's refusal, and 'unknown' means that Redis could not be asked. */
export type RightsVerdict = 'allowed' | 'unknown' | ReplyError;

/**
 * Asks Redis whether the user of one shared connection set may run a command. All buckets have the same
 * users, so any bucket can answer.
 */
export class RightsChecker {
  /** Whether Redis has refused this user any command. */
  wasRefused = false;
  /** The number of questions that have no answer yet. */
  pending = 0;

  private readonly dryRuns = new Map<DryRunMethod, Map<Bucket, DryRunConnection>>(
    DRY_RUN_METHODS.map((it) => [it, new Map()]),
  );
  private readonly methodRefusedUntil = new Map<DryRunMethod, number>();
  private refusedLogin: { readonly problem: LoginRefused; readonly until: number } | undefined;
  private lastToAnswer: Bucket | undefined;
  private closed = false;

  constructor(
    private readonly deps: RightsCheckerDeps,
    private readonly connections: SharedConnectionSet,
  ) {}

  /** Checks a question (see questions.ts) without running it. Rejects with a ReplyError when no bucket answers. */
  ask(spec: CommandSpec, question: Buffer): Promise<RightsVerdict> {
    const timeoutMs = TIMEOUT_MS * Math.ceil(question.length / LARGE_QUESTION_BYTES);
    return this.askSomeBucket(timeoutMs, (bucket) =>
      spec.name === 'multi' || spec.name === 'exec'
        ? this.tryTransaction(bucket, spec.name)
        : this.askBucket(bucket, spec, question),
    );
  }

  close(): void {
    this.closed = true;
    for (const dryRuns of this.dryRuns.values()) for (const dryRun of dryRuns.values()) dryRun.close();
  }

  private askSomeBucket(
    timeoutMs: number,
    ask: (bucket: Bucket) => Promise<RightsVerdict>,
  ): Promise<RightsVerdict> {
    const rank = (bucket: Bucket): number =>
      bucket.available ? 1 + Number(bucket === this.lastToAnswer) : 0;
    const buckets = this.deps.router.buckets.toSorted((a, b) => rank(b) - rank(a));
    if (buckets.length === 0) return Promise.resolve('unknown');
    let timer: NodeJS.Timeout | undefined;
    this.pending++;
    return new Promise<RightsVerdict>((resolve, reject) => {
      let left = buckets.length;
      const askNext = (): void => {
        clearTimeout(timer);
        const bucket = buckets.shift();
        if (bucket === undefined) return;
        timer = setTimeout(askNext, timeoutMs);
        ask(bucket).then(
          (verdict) => {
            buckets.length = 0;
            this.lastToAnswer = bucket;
            this.wasRefused ||= verdict instanceof Error;
            resolve(verdict);
          },
          (problem: unknown) => (--left === 0 ? reject(problem) : askNext()),
        );
      };
      askNext();
    }).finally(() => {
      clearTimeout(timer);
      this.pending--;
    });
  }

  private async askBucket(bucket: Bucket, spec: CommandSpec, question: Buffer): Promise<RightsVerdict> {
    if (this.refusedLogin !== undefined && performance.now() < this.refusedLogin.until)
      return this.verdictForRefusedLogin(bucket, this.refusedLogin.problem);
    try {
      for (const method of DRY_RUN_METHODS) {
        if (!method.covers(spec) || performance.now() < (this.methodRefusedUntil.get(method) ?? 0)) continue;
        const reply = await this.dryRun(bucket, method, question);
        if (reply !== undefined)
          return isErrorWith(reply, 'NOPERM') ? new ReplyError(textOf(reply)) : 'allowed';
        this.noteMethodRefused(method);
      }
      return 'unknown';
    } catch (problem) {
      if (!(problem instanceof LoginRefused)) throw problem;
      this.refusedLogin = { problem, until: performance.now() + REFUSED_LOGIN_MS };
      return this.verdictForRefusedLogin(bucket, problem);
    }
  }

  private async dryRun(bucket: Bucket, method: DryRunMethod, question: Buffer): Promise<Buffer | undefined> {
    const { pool, access } = this.deps;
    const { connectionSettings } = this.connections;
    const kept = question.length > LARGE_QUESTION_BYTES ? undefined : this.dryRuns.get(method);
    for (let attempt = 1; ; attempt++) {
      let dryRun = kept?.get(bucket);
      if (dryRun === undefined || dryRun.closed) {
        dryRun = new DryRunConnection(
          pool.open(bucket, method.connectionSettings(connectionSettings, loginOf(access.credentials))),
          method,
          connectionSettings,
        );
        kept?.set(bucket, dryRun);
        if (this.closed) dryRun.close();
      }
      const call = await dryRun.ask(question);
      if (kept === undefined) dryRun.close();
      if (call?.failure === undefined) return call?.replyBytes();
      if (attempt === MAX_ATTEMPTS) throw new ReplyError(textOf(call.replyBytes()));
    }
  }

  private noteMethodRefused(method: DryRunMethod): void {
    const isFirstRefusal = !this.methodRefusedUntil.has(method);
    this.methodRefusedUntil.set(method, performance.now() + REFUSED_METHOD_MS);
    if (!isFirstRefusal || this.methodRefusedUntil.size < DRY_RUN_METHODS.length) return;
    this.deps.log.warn(
      { user: this.connections.connectionSettings.login?.user ?? 'default' },
      "cannot check a user's rights before its keys are placed or moved: give it +multi, or give the proxy's user +subscribe &*",
    );
  }

  /**
   * Returns the verdict for a user whose login Redis now refuses. After a password change, Redis still serves
   * the user's open connections but accepts no new ones. The user's commands then pass unchecked while its
   * shared connection lasts, until Redis refuses one of them.
   */
  private async verdictForRefusedLogin(bucket: Bucket, problem: LoginRefused): Promise<RightsVerdict> {
    if (this.wasRefused) return problem;
    const { failure } = await this.connections.backend(bucket).ask(HELLO, REPEATABLE);
    return failure === 'denied' ? problem : 'unknown';
  }

  /** Checks MULTI or EXEC by running an empty transaction. A refusal of either leaves the connection unchanged. */
  private async tryTransaction(bucket: Bucket, name: 'multi' | 'exec'): Promise<RightsVerdict> {
    const [call, settled] = Call.awaited(EMPTY_TRANSACTION, REPEATABLE);
    this.connections.backend(bucket).send(call);
    const replies = framesOf((await settled).replyBytes());
    const reply = (name === 'multi' ? replies[0] : replies.at(-1)) as Buffer;
    if (call.failure === 'denied') return new LoginRefused(textOf(reply));
    if (call.failure !== undefined) throw new ReplyError(textOf(reply));
    return isError(reply) && reply.includes('NOPERM') ? new ReplyError(textOf(reply)) : 'allowed';
  }
}
