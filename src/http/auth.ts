import type { FastifyRequest } from 'fastify';
import type { Dispatcher } from '../dispatch/dispatcher.js';
import type { Services } from '../handlers/context.js';
import { HttpError } from './errors.js';
import { basicLogin, Visitor } from './session.js';

/** Requests that wait for Redis at once. One connection can send any number without reading. */
const MOST_VISITORS = 2048;

/** Lets requests in as the Redis user that they name. */
export class Door {
  /** Whether a request with no credentials may have those that --trust-clients lends. */
  trusting = false;
  private visitors = 0;

  /** `admit` resolves when commands can be served. */
  constructor(
    readonly services: Services,
    private readonly dispatcher: Dispatcher,
    private readonly admit: () => Promise<void>,
  ) {}

  async serve<T>(request: FastifyRequest, work: (visitor: Visitor) => Promise<T>): Promise<T> {
    const login = basicLogin(request.headers.authorization);
    if (this.visitors >= MOST_VISITORS)
      throw new HttpError(503, 'busy', `${MOST_VISITORS} requests are waiting for Redis already`);
    this.visitors++;
    let visitor: Visitor | undefined;
    try {
      await this.admit();
      const { services } = this;
      const distrusted = !this.trusting && services.lendLogin() !== undefined;
      visitor = new Visitor(
        distrusted ? { ...services, lendLogin: () => undefined } : services,
        this.dispatcher,
        request.socket,
      );
      await visitor.signIn(login);
      return await work(visitor);
    } finally {
      this.visitors--;
      visitor?.close();
    }
  }
}
