/**
 * The interface between commands and the three modes. A router says which bucket (a master with its replicas)
 * has a key. Start reading at `Router`, at the end of this file.
 */

import type { Redirection } from '../backend/redirection.js';
import type { Command } from '../commands/spec.js';
import type { CommandTable } from '../commands/table.js';
import type { RoutingCounts } from '../metrics/routing-counts.js';
import type { Bucket } from '../topology/bucket.js';

/** What `Router.locate` does with keys that have no location, which is the stored name of their bucket. */
export type Intent =
  /** Leaves the keys without a location. */
  | 'read'
  /** Chooses a bucket for each key separately, and stores the location. A SET has this intent. */
  | 'place'
  /** Puts the keys in the same bucket as the command's other keys. Places nothing if those are in several buckets. */
  | 'together';

/** Where keys live: a bucket, or in a cluster a hash slot. All keys of a command need one home. */
export interface Home {
  readonly bucket: Bucket;
  /** The hash slot, or -1 outside a cluster. */
  readonly hashSlot: number;
  readonly name: string;
}

/** The home of each key, or undefined for a key with no location. */
export type Homes = readonly (Home | undefined)[];

/** A list of keys, each a byte range of `buffer`. The router writes the home of each key to `homes`. */
export interface KeyRanges {
  readonly count: number;
  readonly buffer: Buffer;
  readonly starts: readonly number[];
  readonly ends: readonly number[];
  readonly homes: (Home | undefined)[];
}

/** Tells the caller of `Router.locate` to look up each command's keys separately. No client sees this error. */
export const LOOK_UP_SEPARATELY: Error = new Error('these keys must be looked up one by one');

/** Where to send a command next. */
export interface Route {
  readonly bucket: Bucket;
  /** The command must be preceded by ASKING. */
  readonly asking: boolean;
}

/** Follows the MOVED, ASK and TRYAGAIN replies of a Redis Cluster. */
export interface Redirects {
  /** Changes when a hash slot is assigned to another bucket. */
  readonly version: number;
  /** How long one command may keep being redirected. */
  readonly timeoutMs: number;
  /** Keys are moving between the servers, or were a moment ago. */
  readonly resharding: boolean;
  follow(home: Home, redirection: Redirection): Promise<Route>;
}

/**
 * Protects commands from moves, which carry keys from one bucket to another. A location is valid only in the
 * event-loop turn in which the router returns it. Code that keeps a location longer must check it with
 * `movedSince`, or make moves wait.
 */
export interface MoveGuard {
  /** Changes when a move begins. */
  readonly version: number;
  /** Whether the locations that the router returned for these keys at `version` may be out of date. */
  movedSince(version: number, keys: readonly Buffer[]): boolean;
  /** Until the returned function is called, a move of these keys calls `onMove` and waits for it. */
  beforeMove(keys: readonly Buffer[], onMove: () => Promise<void> | void): () => void;
  /**
   * Waits until no move is in progress, and then blocks new moves until the returned function is called.
   * `onBroken` is called if keys may have moved in spite of the block.
   */
  blockMoves(onBroken: () => void): Promise<() => void>;
}

/**
 * Moves keys into one bucket, the preferred one if possible. Resolves to false when the proxy's Redis user
 * may not move keys, and rejects with a ReplyError on any other failure.
 */
export type Colocate = (keys: readonly Buffer[], preferred: Bucket | undefined) => Promise<boolean>;

/** Checks that the client's Redis user may run a command, before the proxy stores or moves anything for it. */
export interface Permit {
  /**
   * Returns undefined when the command is known to be allowed. Otherwise returns a promise that rejects with
   * a ReplyError if Redis denies the command. With `skipCache`, Redis is asked even if its answer is cached.
   */
  check(skipCache?: boolean): Promise<void> | undefined;
}

/** Finds the keys that a script uses without declaring them in KEYS, so that they can be routed too. */
export interface ScriptRouting {
  /**
   * Analyses the scripts that these commands run, and stores nothing. Returns a promise when a script must be
   * fetched first.
   */
  analyse(commands: readonly Command[], table: CommandTable): Promise<void> | undefined;
  /** Returns the keys that an analysed command uses without declaring them, as far as its arguments tell. */
  undeclaredKeys(command: Command): readonly Buffer[];
  /** Whether `beforeRun` would store anything, or bring keys together. */
  hasWork(commands: readonly Command[], bucket: Bucket): boolean;
  /**
   * Returns a promise when something must be done before the commands may run on this bucket. Their keys must
   * then be located again.
   */
  beforeRun(commands: readonly Command[], bucket: Bucket): Promise<void> | undefined;
  /** Publishes the analysis of a script, so that the other proxies can route an EVALSHA of it. */
  scriptLoaded(body: Buffer, table: CommandTable): Promise<void>;
  functionsChanged(): Promise<void>;
}

/** Returns a promise when something must be done before a command may run at this home. See `ScriptRouting`. */
export type BeforeRun = (home: Home | undefined) => Promise<void> | undefined;

/**
 * Finds the bucket that has a key. Callers try the synchronous `find` first, and call `locate` if it returns undefined.
 * The implementations are `SingleRouter`, `LocatorRouter` (multi mode) and `SlotRouter` (cluster mode).
 */
export interface Router {
  /** Whether keys can be in more than one bucket. */
  readonly sharded: boolean;
  /** Every bucket that has ever held keys. Every proxy has the same order, and entries are only added. */
  readonly roster: readonly Bucket[];
  /** The buckets of the roster that are still in use. */
  readonly buckets: readonly Bucket[];
  /** The server that answers PING and checks passwords while there is no bucket. It gets nothing else. */
  readonly standbyServer: Bucket;
  /** The error for a command that needs all keys, set while a bucket that may hold keys is missing. */
  readonly incomplete?: Error | undefined;
  /** The error for a command that arrives while there is no bucket. */
  readonly noBucket: Error;

  readonly moves: MoveGuard | undefined;
  readonly redirects: Redirects | undefined;
  /** Undefined when keys in different buckets are an error. */
  readonly colocate: Colocate | undefined;
  readonly scripts?: ScriptRouting | undefined;
  /** Changes when an operator has moved keys between buckets. Undefined while such moves may be in progress. */
  readonly reshardVersion: number | undefined;
  /** The index in `buckets` that `anyBucket` chose last. */
  lastChosen: number;
  /** Cache and lookup metrics. Only `LocatorRouter` has them. */
  readonly counts?: RoutingCounts | undefined;

  /** Resolves once keys can be routed. It may be called again after a failure. */
  start(): Promise<void>;
  /** Returns the home of the key in this byte range, or undefined if finding it takes a round trip. */
  find(buffer: Buffer, start: number, end: number): Home | undefined;
  /** Does `find` for several keys. A router implements it only if that is faster than separate calls. */
  findAll?(keys: KeyRanges): void;
  /**
   * Finds the homes of keys, asking the locator if necessary, and passes them or a ReplyError to `done`.
   * Calls with up to MAX_UNSLICED_KEYS keys take effect in the order in which they are made.
   *
   * `fromSeveralCommands` means that the keys belong to different commands. If one key would then fail or delay the
   * others, the result is LOOK_UP_SEPARATELY.
   */
  locate(
    keys: readonly Buffer[],
    intent: Intent,
    done: (result: Homes | Error) => void,
    fromSeveralCommands?: boolean,
  ): void;
  /** Returns the part of a key that decides its bucket. */
  shardKey(key: Buffer): Buffer;
  /** Makes `roster` and `buckets` current and complete, for a command that must cover them all. */
  refresh(): Promise<void>;
  /**
   * Tells movers that a SCAN is in progress, so that no key moves past its cursor unnoticed. Call it before
   * each SCAN, and before the `refresh` for that SCAN.
   */
  noteScan?(): Promise<void>;
  /** Calls the listener whenever `buckets` changes, until the returned function is called. */
  onBuckets(listener: () => void): () => void;
  close(): void;
}
