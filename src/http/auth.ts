import type { FastifyRequest } from 'fastify';
import type { Dispatcher } from '../dispatch/dispatcher.js';
import type { ProxyContext } from '../handlers/context.js';
import { HttpError } from './errors.js';
import { basicLogin, HttpSession } from './session.js';

/** The most requests that may wait for Redis at once. One connection can pipeline any number of requests. */
const MAX_SESSIONS = 2048;

/** Authenticates each request as the Redis user that it names, and gives it a session. */
export class HttpAuth {
  /** Whether `--trust-clients` applies to requests that have no credentials. */
  trusting = false;
  private openSessions = 0;

  /** `admit` resolves when commands can be served. */
  constructor(
    readonly context: ProxyContext,
    private readonly dispatcher: Dispatcher,
    private readonly admit: () => Promise<void>,
  ) {}

  async serve<T>(request: FastifyRequest, work: (httpSession: HttpSession) => Promise<T>): Promise<T> {
    const login = basicLogin(request.headers.authorization);
    if (this.openSessions >= MAX_SESSIONS)
      throw new HttpError(503, 'busy', `${MAX_SESSIONS} requests are waiting for Redis already`);
    this.openSessions++;
    let httpSession: HttpSession | undefined;
    try {
      await this.admit();
      const { context } = this;
      const distrusted = !this.trusting && context.lendLogin() !== undefined;
      httpSession = new HttpSession(
        distrusted ? { ...context, lendLogin: () => undefined } : context,
        this.dispatcher,
        request.socket,
      );
      await httpSession.signIn(login);
      return await work(httpSession);
    } finally {
      this.openSessions--;
      httpSession?.close();
    }
  }
}
