import { createHash, randomBytes, scrypt, timingSafeEqual } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import type { Login } from '../backend/connection-settings.js';

const SEAL_BYTES = 32;
const REMEMBERED_SEALS = 10_000;

export const digestOf = ({ password }: Login): string =>
  createHash('sha256').update(password, 'latin1').digest('hex');

export const sameSeal = (a: string, b: string): boolean => timingSafeEqual(Buffer.from(a), Buffer.from(b));

/** Turns the digests that Redis keeps into seals: salted, slow hashes that are fit to be stored. */
export class Passwords {
  /** Those of Redis's own users. A flood of wrong passwords must not push them out. */
  private kept = new Map<string, string>();
  private readonly tried = new LRUCache<string, string>({ max: REMEMBERED_SEALS });
  private last: Promise<unknown> = Promise.resolve();

  constructor(readonly salt: string = randomBytes(16).toString('hex')) {}

  /** The seal, if it has been worked out. */
  peek(user: string, digest: string): string | undefined {
    const name = `${this.salt} ${digest} ${user}`;
    return this.kept.get(name) ?? this.tried.get(name);
  }

  /** One at a time, since the store's commits need a thread of the same small pool. */
  async seal(user: string, digest: string): Promise<string> {
    const { salt } = this;
    const compute = (): Promise<string> =>
      new Promise((resolve, reject) =>
        scrypt(digest, `${salt} ${user}`, SEAL_BYTES, (error, key) => {
          if (error) return reject(error);
          this.tried.set(`${salt} ${digest} ${user}`, key.toString('hex'));
          resolve(key.toString('hex'));
        }),
      );
    const known = this.peek(user, digest);
    if (known !== undefined) return known;
    const result = this.last.then(() => this.peek(user, digest) ?? compute());
    this.last = result.catch(() => {});
    return result;
  }

  /** Keeps these seals at hand, in place of the last such. */
  keep(logins: readonly (readonly [user: string, digest: string])[]): void {
    const kept = new Map<string, string>();
    for (const [user, digest] of logins) {
      const seal = this.peek(user, digest);
      if (seal !== undefined) kept.set(`${this.salt} ${digest} ${user}`, seal);
    }
    this.kept = kept;
  }
}
