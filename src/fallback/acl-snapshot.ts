import { isDeepStrictEqual } from 'node:util';
import type { Redis } from 'ioredis';
import type { CommandEntry } from '../commands/describe.js';
import { messageOf } from '../common/errors.js';
import { infoField } from '../common/info.js';
import { withoutArguments } from '../common/passwords.js';
import { atMost, coalesced } from '../common/wait.js';
import type { ProxyContext } from '../handlers/context.js';
import type { Bucket } from '../topology/bucket.js';
import { isReplyError } from '../topology/control-client.js';
import { parseUser, type Rights } from './acl.js';
import { PasswordHasher } from './password-hasher.js';
import type { Store } from './store.js';

/** A bucket that takes longer keeps its previous snapshot, so that it does not delay the others. */
const TIMEOUT_MS = 1000;

export const FACTS_KEY = 'facts';

export interface User extends Rights {
  readonly name: string;
  /** The salted hashes of the user's passwords. The field is stored under this name. */
  readonly seals: readonly string[];
}

export interface BucketFacts {
  readonly name: string;
  readonly version: string;
  readonly databases: number;
  /** Undefined if the bucket has never answered, or does not let the proxy list its users. */
  readonly users?: readonly User[] | undefined;
}

/** What the proxy must know about Redis to answer in its place. */
export interface Facts {
  readonly salt: string;
  readonly commands: readonly CommandEntry[];
  readonly buckets: readonly BucketFacts[];
}

const neverSeen = (name: string): BucketFacts => ({ name, version: '', databases: 1, users: undefined });

function undefinedIfDenied(error: unknown): undefined {
  // Other errors say nothing about the proxy's rights, so they leave the previous snapshot in place.
  if (isReplyError(error) && /^(NOPERM|ERR unknown)/.test(messageOf(error))) return undefined;
  throw error;
}

/** Reads users, commands and versions from healthy buckets, and stores them for a start during an outage. */
export class AclSnapshot {
  facts: Facts | undefined;
  readonly passwords: PasswordHasher;
  readonly refresh: () => Promise<void> = coalesced(() => this.takeSnapshot());

  private readonly logins = new Map<string, (readonly [string, string])[]>();
  /** The version and number of databases of each bucket, which are read again only when its term changes. */
  private readonly serverInfo = new Map<Bucket, { term: number; version: string; databases: number }>();
  private readonly refusedUsers = new Set<string>();
  private commandsVersion: string | undefined;
  private isSaved = true;
  private warned = false;
  private closed = false;

  constructor(
    private readonly context: ProxyContext,
    private readonly store: Store,
  ) {
    this.facts = store.getMetadata<Facts>(FACTS_KEY);
    this.passwords = new PasswordHasher(this.facts?.salt);
  }

  close(): void {
    this.closed = true;
  }

  private async takeSnapshot(): Promise<void> {
    const { router, log } = this.context;
    const up = router.buckets.filter((bucket) => bucket.available);
    if (this.closed || up.length === 0) return;
    const found = new Map<string, BucketFacts>();
    await Promise.all(
      up.map(async (bucket) => {
        try {
          found.set(bucket.name, await this.readBucket(bucket));
        } catch (error) {
          log.debug(
            { bucket: bucket.name, problem: withoutArguments(messageOf(error)) },
            'cannot read the users',
          );
        }
      }),
    );
    const commands = await this.readCommands(up[0] as Bucket, found).catch(() => this.facts?.commands);
    if (commands === undefined || this.closed) return;
    this.passwords.pin([...this.logins.values()].flat());

    const buckets = router.buckets.map(
      ({ name }) =>
        found.get(name) ?? this.facts?.buckets.find((old) => old.name === name) ?? neverSeen(name),
    );
    if (commands !== this.facts?.commands || !isDeepStrictEqual(buckets, this.facts.buckets)) {
      this.facts = { salt: this.passwords.salt, commands, buckets };
      this.isSaved = false;
    }
    if (!this.isSaved) await this.save();
  }

  private async save(): Promise<void> {
    try {
      await this.store.run([], () => this.store.setMetadata(FACTS_KEY, this.facts));
      this.isSaved = true;
    } catch {
      // The store has logged the cause, and the next refresh tries again.
    }
  }

  private async ask<T>(bucket: Bucket, work: (redis: Redis) => Promise<T>): Promise<T> {
    const answer = this.context.topology.control(bucket, 'fallback').runOnce(work);
    if (!(await atMost(TIMEOUT_MS, answer))) throw new Error('no reply');
    return answer;
  }

  private async readCommands(
    bucket: Bucket,
    found: Map<string, BucketFacts>,
  ): Promise<Facts['commands'] | undefined> {
    const version = found.get(bucket.name)?.version;
    if (version === undefined || (version === this.commandsVersion && this.facts))
      return this.facts?.commands;
    const entries = await this.ask(bucket, (redis) => redis.call('COMMAND'));
    this.commandsVersion = version;
    return entries as CommandEntry[];
  }

  private async readBucket(bucket: Bucket): Promise<BucketFacts> {
    const { name, term } = bucket;
    let serverInfo = this.serverInfo.get(bucket);
    if (serverInfo?.term !== term) {
      const [info, config] = await this.ask(bucket, (redis) =>
        Promise.all([
          redis.info('server'),
          redis.call('CONFIG', 'GET', 'databases').catch(undefinedIfDenied),
        ]),
      );
      const version = infoField(info, 'redis_version') ?? '';
      serverInfo = { term, version, databases: Number((config as string[] | undefined)?.[1] ?? 1) };
      this.serverInfo.set(bucket, serverInfo);
    }
    return {
      name,
      version: serverInfo.version,
      databases: serverInfo.databases,
      users: await this.readUsers(bucket),
    };
  }

  private async readUsers(bucket: Bucket): Promise<User[] | undefined> {
    const lines = await this.ask(bucket, (redis) => redis.callBuffer('ACL', 'LIST').catch(undefinedIfDenied));
    if (lines === undefined) {
      const advice = "the fallback will refuse every command: the proxy's Redis user needs +acl|list";
      if (!this.warned) this.context.log.warn({ bucket: bucket.name }, advice);
      this.warned = true;
      return undefined;
    }
    const listed = (lines as Buffer[]).map((line) => parseUser(line.toString('latin1')));
    for (const { name, rights } of listed) {
      if (rights.understood || this.refusedUsers.has(name)) continue;
      this.refusedUsers.add(name);
      // The rule is not logged, because an unknown rule may contain a secret.
      const advice =
        'the fallback will refuse this user, who has a selector or another rule that it does not know';
      this.context.log.warn({ bucket: bucket.name, user: name }, advice);
    }
    this.logins.set(
      bucket.name,
      listed.flatMap(({ name, digests }) => digests.map((digest) => [name, digest] as const)),
    );
    return Promise.all(
      listed.map(async ({ name, rights, digests }) => ({
        name,
        ...rights,
        seals: await Promise.all(digests.map((digest) => this.passwords.hash(name, digest))),
      })),
    );
  }
}
