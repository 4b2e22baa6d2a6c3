import { performance } from 'node:perf_hooks';
import type { BackendClient } from '../../backend/backend-client.js';
import { REPEATABLE } from '../../backend/call.js';
import { loginOf } from '../../backend/connection-settings.js';
import { decodeReplies } from '../../resp/decode.js';
import { request } from '../../resp/encode.js';
import { isErrorWith } from '../../resp/frames.js';
import { anyServer } from '../../routing/choose.js';
import type { RightsCheckerDeps } from './rights-checker.js';

const POLL_MS = 200;
/** An answer is valid for this long after the request for it was sent. */
const VALID_MS = 500;
/** After Redis refuses ACL GETUSER, polling stops for this long. Each refusal adds an entry to ACL LOG. */
const REFUSED_MS = 10 * 60_000;

const GET_USER = request(['ACL', 'GETUSER', 'default']);

/** The fields of ACL GETUSER's reply for a user with every right. Selectors can only add rights. */
const UNRESTRICTED: Readonly<Record<string, RegExp>> = {
  flags: /\bon\b/,
  passwords: /^/,
  selectors: /^/,
  commands: /^\+@all$/,
  keys: /^~?\*$/,
  channels: /^&?\*$/,
  databases: /^alldbs$/,
};

/** Returns whether the reply shows a user with every right. An unknown field counts as a restriction. */
function showsEveryRight(reply: Buffer): boolean {
  const [fields] = decodeReplies(reply);
  return (
    Array.isArray(fields) &&
    fields.every((value, i) => i % 2 === 0 || UNRESTRICTED[fields[i - 1]]?.test(String(value)))
  );
}

/**
 * Polls whether Redis's default user has every right, as it does without ACLs, so that its clients need no checks. It
 * polls only when the proxy itself logs in as that user, since another user may not be allowed ACL GETUSER.
 */
export class DefaultUser {
  private confirmedAt = Number.NEGATIVE_INFINITY;
  private forgottenAt = Number.NEGATIVE_INFINITY;
  private refusedUntil = 0;
  private backend: BackendClient | undefined;
  private timer: NodeJS.Timeout | undefined;
  private closed = false;

  constructor(private readonly deps: Pick<RightsCheckerDeps, 'router' | 'pool' | 'access'>) {}

  get isUnrestricted(): boolean {
    return performance.now() - this.confirmedAt < VALID_MS;
  }

  start(): void {
    if (this.closed || this.timer !== undefined) return;
    this.timer = setInterval(() => this.poll(), POLL_MS).unref();
    this.poll();
  }

  /** Discards the last answer, and any answer still in flight, because the user's rights may have changed. */
  forget(): void {
    this.confirmedAt = Number.NEGATIVE_INFINITY;
    this.forgottenAt = performance.now();
  }

  close(): void {
    this.closed = true;
    clearInterval(this.timer);
    this.backend?.close();
  }

  private poll(): void {
    const { router, pool, access } = this.deps;
    const login = loginOf(access.credentials);
    const server = anyServer(router);
    const askedAt = performance.now();
    if ((login?.user ?? 'default') !== 'default' || !server.available || askedAt < this.refusedUntil) return;
    if (this.backend?.upstream !== server) {
      this.backend?.close();
      this.backend = pool.open(server, { login, protocol: 2, db: 0 });
    }
    if (!this.backend.idle) return;
    // A reload may have changed the password for the next connection.
    this.backend.connectionSettings = { ...this.backend.connectionSettings, login };
    void this.backend.ask(GET_USER, REPEATABLE).then((call) => {
      const reply = call.replyBytes();
      if (isErrorWith(reply, 'NOPERM', 'ERR unknown')) this.refusedUntil = askedAt + REFUSED_MS;
      if (!showsEveryRight(reply)) this.forget();
      else if (askedAt > this.forgottenAt) this.confirmedAt = askedAt;
    });
  }
}
