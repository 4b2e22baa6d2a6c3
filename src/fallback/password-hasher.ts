import { createHash, randomBytes, scrypt, timingSafeEqual } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import type { Login } from '../backend/connection-settings.js';

const HASH_BYTES = 32;
const MAX_CACHED_HASHES = 10_000;

export const digestOf = ({ password }: Login): string =>
  createHash('sha256').update(password, 'latin1').digest('hex');

export const sameHash = (a: string, b: string): boolean => timingSafeEqual(Buffer.from(a), Buffer.from(b));

/** Turns Redis's SHA-256 password digests into salted, slow hashes that are safe to store. */
export class PasswordHasher {
  /** The hashes of the passwords that Redis's users have. A flood of wrong passwords must not evict them. */
  private pinned = new Map<string, string>();
  private readonly recent = new LRUCache<string, string>({ max: MAX_CACHED_HASHES });
  private last: Promise<unknown> = Promise.resolve();

  constructor(readonly salt: string = randomBytes(16).toString('hex')) {}

  /** Returns the hash if it has already been computed. */
  peek(user: string, digest: string): string | undefined {
    const name = `${this.salt} ${digest} ${user}`;
    return this.pinned.get(name) ?? this.recent.get(name);
  }

  /** Computes the hash. Hashes run one at a time, because the store's commits need the same small thread pool. */
  async hash(user: string, digest: string): Promise<string> {
    const { salt } = this;
    const compute = (): Promise<string> =>
      new Promise((resolve, reject) =>
        scrypt(digest, `${salt} ${user}`, HASH_BYTES, (error, key) => {
          if (error) return reject(error);
          this.recent.set(`${salt} ${digest} ${user}`, key.toString('hex'));
          resolve(key.toString('hex'));
        }),
      );
    const known = this.peek(user, digest);
    if (known !== undefined) return known;
    const result = this.last.then(() => this.peek(user, digest) ?? compute());
    this.last = result.catch(() => {});
    return result;
  }

  /** Protects the hashes of these logins from eviction, and releases those that were pinned before. */
  pin(logins: readonly (readonly [user: string, digest: string])[]): void {
    const pinned = new Map<string, string>();
    for (const [user, digest] of logins) {
      const hash = this.peek(user, digest);
      if (hash !== undefined) pinned.set(`${this.salt} ${digest} ${user}`, hash);
    }
    this.pinned = pinned;
  }
}
