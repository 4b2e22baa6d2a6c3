import type { Redirection } from '../backend/redirection.js';
import type { Command } from '../commands/spec.js';
import type { CommandTable } from '../commands/table.js';
import type { RoutingCounts } from '../metrics/routing-counts.js';
import type { Bucket } from '../topology/bucket.js';

/** What to do about keys that have no location. */
export type Intent =
  /** Leave them without one. */
  | 'read'
  /** Give each one a bucket of its own choosing. */
  | 'place'
  /** Put them with the others, unless those are in several buckets. */
  | 'together';

/** Where keys live. Keys can be used together when they have the same one: a bucket, or in a cluster a slot. */
export interface Home {
  readonly bucket: Bucket;
  /** -1 outside a cluster. */
  readonly slot: number;
  readonly name: string;
}

/** The home of each key, or undefined for a key with no location. */
export type Homes = readonly (Home | undefined)[];

/** The first `count` ranges of `buffer` are keys, and `homes` takes the home of each. */
export interface KeyRanges {
  readonly count: number;
  readonly buffer: Buffer;
  readonly starts: readonly number[];
  readonly ends: readonly number[];
  readonly homes: (Home | undefined)[];
}

/** See `Router.locate`. It never reaches a client. */
export const ASK_SINGLY: Error = new Error('these keys must be looked up one by one');

/** Where to send a command next. */
export interface Route {
  readonly bucket: Bucket;
  /** It must follow ASKING. */
  readonly asking: boolean;
}

/** For a router whose servers send commands on to one another. */
export interface Redirects {
  /** Changes when a home gets another bucket. */
  readonly version: number;
  /** How long one command may be sent to and fro. */
  readonly timeoutMs: number;
  /** Keys are moving between the servers, or were a moment ago. */
  readonly resharding: boolean;
  follow(home: Home, redirection: Redirection): Promise<Route>;
}

/**
 * For a router whose keys can move. A location may be used in the same turn as it is given. Whoever keeps one for
 * longer must check it again, or make moves wait.
 */
export interface MoveGuard {
  /** Changes when a move begins. */
  readonly version: number;
  /** Whether locations that were given at `version` may be out of date. */
  movedSince(version: number, keys: readonly Buffer[]): boolean;
  /** Until the returned function is called, a move of these keys calls `onMove` and waits for it. */
  beforeMove(keys: readonly Buffer[], onMove: () => Promise<void> | void): () => void;
  /** Waits until each key is in one bucket only. No move begins until the returned function is called, or else `onBroken` is. */
  blockMoves(onBroken: () => void): Promise<() => void>;
}

/**
 * Brings keys into one bucket, if it can be the preferred one. A failure is a ReplyError. It gives false when the
 * proxy's Redis user may not move keys.
 */
export type Colocate = (keys: readonly Buffer[], preferred: Bucket | undefined) => Promise<boolean>;

/** A client's right to a command. It is checked before anything is stored or moved for the command. */
export interface Permit {
  /**
   * Undefined when the command is known to be allowed. Otherwise the promise rejects with a ReplyError unless it is.
   * With `afresh`, what Redis has said of earlier commands does not count.
   */
  check(afresh?: boolean): Promise<void> | undefined;
}

/** For a router that must know which keys a script uses without declaring them. */
export interface ScriptRouting {
  /** Reads the scripts that these commands run, and stores nothing. Returns a promise when one of them must be fetched first. */
  analyse(commands: readonly Command[], table: CommandTable): Promise<void> | undefined;
  /** The keys that an analysed command uses besides the declared ones, as far as its arguments tell. */
  undeclaredKeys(command: Command): readonly Buffer[];
  /** Whether `beforeRun` would store anything, or bring keys together. */
  hasWork(commands: readonly Command[], bucket: Bucket): boolean;
  /**
   * Returns a promise when something must be done before the commands may run on this bucket. Their keys must then
   * be located again.
   */
  beforeRun(commands: readonly Command[], bucket: Bucket): Promise<void> | undefined;
  /** Tells the other proxies what a script does, for an EVALSHA that comes to one of them. */
  scriptLoaded(body: Buffer, table: CommandTable): Promise<void>;
  functionsChanged(): Promise<void>;
}

/** Returns a promise when something must be done before a command may run at this home. See `ScriptRouting`. */
export type BeforeRun = (home: Home | undefined) => Promise<void> | undefined;

/** Which bucket has a key. */
export interface Router {
  /** Whether keys can be in more than one bucket. */
  readonly sharded: boolean;
  /** Every bucket that has ever held keys. The order is the same on every proxy, and entries are only added. */
  readonly roster: readonly Bucket[];
  /** Those of the roster that still exist. */
  readonly buckets: readonly Bucket[];
  /** A server that can answer PING and check a password while there is no bucket. It must get nothing else. */
  readonly standIn: Bucket;
  /** What to tell a client whose command needs all keys, while a bucket that may hold some is missing. */
  readonly incomplete?: Error | undefined;
  /** What to tell a client while there is no bucket. */
  readonly noBucket: Error;

  readonly moves: MoveGuard | undefined;
  readonly redirects: Redirects | undefined;
  /** The buckets pass published messages on to one another, and each shard channel has a home like a key. */
  readonly relaysMessages: boolean;
  /** Undefined when keys in different buckets are an error. */
  readonly colocate: Colocate | undefined;
  readonly scripts?: ScriptRouting | undefined;
  /** Changes when an operator has moved keys. Undefined while that may be happening unseen. */
  readonly reshuffles: number | undefined;
  /** The index in `buckets` that `anyBucket` chose last. */
  lastChosen: number;
  /** Only for a router with a locator. */
  readonly counts?: RoutingCounts | undefined;

  /** Succeeds once keys can be routed. It may be tried again. */
  start(): Promise<void>;
  /** The home of the key in this range of bytes, if that is known without asking. */
  find(buffer: Buffer, start: number, end: number): Home | undefined;
  /** Does what `find` would for each key, if there is a faster way. */
  findAll?(keys: KeyRanges): void;
  /**
   * Calls of up to MANY_KEYS keys take effect in the order in which they are made. A failure is a ReplyError.
   * `separable` keys belong to different commands: where one of them would fail or hold up the others, the result
   * is ASK_SINGLY.
   */
  locate(
    keys: readonly Buffer[],
    intent: Intent,
    done: (result: Homes | Error) => void,
    separable?: boolean,
  ): void;
  /** The bytes of a key that decide its bucket. */
  shardKey(key: Buffer): Buffer;
  /** Makes `roster` and `buckets` current and complete, for a command that must cover them all. */
  refresh(): Promise<void>;
  /** Called before each SCAN, and before the `refresh` for it, so that moves do not carry keys past its cursor unseen. */
  noteScan?(): Promise<void>;
  /** Calls the listener whenever `buckets` changes, until the returned function is called. */
  onBuckets(listener: () => void): () => void;
  close(): void;
}
