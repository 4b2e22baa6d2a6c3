import type { RequestFrame } from '../resp/request-frame.js';

/** How the proxy runs a command. */
export type Route =
  /** The command goes to the bucket of its keys. */
  | 'keyed'
  /** The command is split into one command for each bucket that has some of its keys. */
  | 'split'
  /** The command goes to the bucket of its keys, on a dedicated connection. */
  | 'blocking'
  /** The command goes to any bucket that is up, because all give the same answer. */
  | 'anywhere'
  /** The command always goes to the first bucket, so that successive answers agree. */
  | 'first'
  /** The command goes to every bucket, and the replies are merged. */
  | 'everywhere'
  /** The proxy runs the command itself, because it concerns the client's connection. */
  | 'local'
  | 'refused';

/** How the replies of several buckets are merged: Redis's `response_policy` names, `concatenate` and `union`. */
export type Merge =
  | 'all_succeeded'
  | 'one_succeeded'
  | 'agg_sum'
  | 'agg_min'
  | 'agg_max'
  | 'agg_logical_and'
  | 'agg_logical_or'
  | 'concatenate'
  | 'union'
  | 'special';

/** Returns the indexes of a command's keys. Malformed arguments give fewer keys, and Redis reports the error. */
export type KeyFinder = (frame: RequestFrame) => number[];

export interface CommandSpec {
  /** The name in lower case. A subcommand's name is `container|subcommand`. */
  readonly name: string;
  /** The index of the command's counter in `Meter`. */
  readonly id: number;
  /** The number of arguments, including the name. A negative arity -N means at least N. */
  readonly arity: number;
  readonly route: Route;
  /** The reason that the client is given when the route is `refused`. */
  readonly refusal: string;
  readonly merge: Merge;
  readonly keys: KeyFinder;
  /** The index of the key of a `keyed` command that always has exactly one key, at a fixed index. Otherwise 0. */
  readonly singleKeyIndex: number;
  /** Whether the positions of the keys depend on other arguments, such as a key count or a STORE option. */
  readonly movableKeys: boolean;
  /** The number of arguments that belong to each key of a `split` command, including the key. */
  readonly keyStep: number;
  /** Whether running the command twice does no harm. */
  readonly repeatable: boolean;
  /** Whether the command only reads keys, so that a replica can answer it unless it blocks. */
  readonly fromReplica: boolean;
  /** Whether the command may create a key. If so, a key that has no location is given one. */
  readonly mayCreateKey: boolean;
  /** Whether the command runs a script or function. */
  readonly runsScript: boolean;
  readonly allowedBeforeAuth: boolean;
  readonly allowedInTransaction: boolean;
  readonly subcommands: ReadonlyMap<string, CommandSpec> | undefined;
}

export function fitsArity(spec: CommandSpec, count: number): boolean {
  return spec.arity > 0 ? count === spec.arity : count >= -spec.arity;
}

/** A request and the specification of its command. */
export interface Command {
  readonly spec: CommandSpec;
  readonly frame: RequestFrame;
  /** The undeclared keys of a script that the client's user may not access. Routing ignores them. */
  forbiddenKeys?: readonly Buffer[];
}

export function keysOf({ spec, frame }: Command): Buffer[] {
  return spec.keys(frame).map((index) => frame.arg(index));
}
