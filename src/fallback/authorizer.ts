import type { Login } from '../backend/connection-settings.js';
import { ReplyError } from '../resp/encode.js';
import { allowsCommand, matchesGlob } from './acl.js';
import type { AclSnapshot, BucketFacts, Facts, User } from './acl-snapshot.js';
import { refusal } from './operations.js';
import { digestOf, sameHash } from './password-hasher.js';

/** Every Valkey from 8.0 on gives this as its `redis_version`. */
const VALKEY_VERSION = '7.2.4';

/**
 * Whether all of the user's rules are understood. Earlier releases stored no `understood` and skipped unknown
 * rules. Only Valkey had an unknown rule that removes rights.
 */
const isUnderstood = ({ understood }: User, { version }: BucketFacts): boolean =>
  understood ?? version !== VALKEY_VERSION;

export const unknownRights = (): ReplyError => refusal('the proxy cannot tell what Redis allows this user');

/** The permissions of one login: only what every bucket would allow. */
export class Grant {
  private readonly commands = new Map<string, boolean>();

  constructor(
    readonly facts: Facts,
    private readonly users: readonly User[],
  ) {}

  allows(name: string): boolean {
    let allowed = this.commands.get(name);
    if (allowed === undefined) {
      allowed = this.allowsPerBucket(name).every(Boolean);
      this.commands.set(name, allowed);
    }
    return allowed;
  }

  /** Returns, for each bucket, whether the bucket allows the command. */
  allowsPerBucket(name: string): boolean[] {
    const container = this.facts.commands.find((entry) => entry[0] === name.split('|')[0]);
    const entry = container?.[9]?.find((sub) => sub[0] === name) ?? container;
    return this.users.map((user) => entry !== undefined && allowsCommand(user, name, entry[6] ?? []));
  }

  allowsKey(key: Buffer, writes: boolean): boolean {
    const text = key.toString('latin1');
    return this.users.every((user) =>
      (writes ? user.writable : user.readable).some((pattern) => matchesGlob(pattern, text)),
    );
  }

  /** Throws Redis's NOPERM error unless the command and its keys are allowed. */
  require(name: string, keys: readonly Buffer[] = [], writes = false): void {
    if (!this.allows(name))
      throw new ReplyError(`NOPERM this user has no permissions to run the '${name}' command`);
    if (!keys.every((key) => this.allowsKey(key, writes)))
      throw new ReplyError('NOPERM this user has no permissions to access one of the keys used as arguments');
  }
}

/** Checks logins against the ACL snapshot, as Redis would. An undefined login is a client that has not sent AUTH. */
export class Authorizer {
  private readonly grants = new WeakMap<object, Grant>();

  constructor(private readonly aclSnapshot: AclSnapshot) {}

  /** The snapshot, if it includes the users of every bucket. */
  get facts(): Facts | undefined {
    const { facts } = this.aclSnapshot;
    return facts?.buckets.length && facts.buckets.every(({ users }) => users) ? facts : undefined;
  }

  /**
   * Hashes the login's password. `grant` must wait for the returned promise. Returns undefined if there is
   * nothing to wait for.
   */
  hashPassword(login: Login | undefined): Promise<unknown> | undefined {
    if (login === undefined || this.facts === undefined || this.cached(login)) return undefined;
    const { passwords } = this.aclSnapshot;
    const digest = digestOf(login);
    return passwords.peek(login.user, digest) === undefined ? passwords.hash(login.user, digest) : undefined;
  }

  /** Whether Redis would accept the login. */
  accepts(login: Login | undefined): boolean {
    return this.cached(login) !== undefined || this.usersOf(login) !== undefined;
  }

  /** Returns undefined if Redis would not accept the login, or if the user's rules are not understood. */
  find(login: Login | undefined): Grant | undefined {
    const { facts } = this;
    if (facts === undefined) return undefined;
    const cached = this.cached(login);
    if (cached !== undefined) return cached;

    const users = this.usersOf(login);
    if (!users?.every((user, i) => isUnderstood(user, facts.buckets[i] as BucketFacts))) return undefined;
    const grant = new Grant(facts, users);
    this.grants.set(login ?? this, grant);
    return grant;
  }

  grant(login: Login | undefined): Grant {
    const grant = this.find(login);
    if (grant === undefined) throw unknownRights();
    return grant;
  }

  /** Returns the login's user on each bucket, if all buckets accept the login. */
  private usersOf(login: Login | undefined): User[] | undefined {
    const { facts } = this;
    if (facts === undefined) return undefined;
    const hash = login && this.aclSnapshot.passwords.peek(login.user, digestOf(login));
    const accepts = ({ name, enabled, needsNoPassword, seals }: User): boolean =>
      name === (login?.user ?? 'default') &&
      enabled &&
      (needsNoPassword || (hash !== undefined && seals.some((known) => sameHash(known, hash))));
    const users = facts.buckets.flatMap((bucket) => bucket.users?.find(accepts) ?? []);
    return users.length < facts.buckets.length ? undefined : users;
  }

  private cached(login: Login | undefined): Grant | undefined {
    const grant = this.grants.get(login ?? this);
    return grant?.facts === this.aclSnapshot.facts ? grant : undefined;
  }
}
