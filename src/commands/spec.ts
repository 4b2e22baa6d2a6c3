import type { RequestFrame } from '../resp/request-frame.js';

/** How the proxy runs a command. */
export type Route =
  /** To the bucket of its keys. */
  | 'keyed'
  /** One command for each bucket that has some of its keys. */
  | 'split'
  /** Like `keyed`, on a connection of its own. */
  | 'blocking'
  /** To any bucket that is up: they all give the same answer. */
  | 'anywhere'
  /** Always to the first bucket, so that the answers agree with one another. */
  | 'first'
  /** To every bucket, with the replies merged. */
  | 'everywhere'
  /** The proxy runs it, since it concerns the client's connection. */
  | 'local'
  | 'refused';

/** How the replies of several buckets become one. Redis's `response_policy` names, and three of ours. */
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

/** The indexes of a command's keys. Malformed arguments give fewer keys, and Redis then words the error. */
export type KeyFinder = (frame: RequestFrame) => number[];

export interface CommandSpec {
  /** In lower case; `container|subcommand` for a subcommand. */
  readonly name: string;
  /** Where it is counted. */
  readonly id: number;
  /** The number of arguments with the name, or minus the least number. */
  readonly arity: number;
  readonly route: Route;
  /** Why the route is `refused`. */
  readonly refusal: string;
  readonly merge: Merge;
  readonly keys: KeyFinder;
  /** The index of the key, when there is always exactly one and nothing else to do; otherwise 0. */
  readonly onlyKey: number;
  /** Which arguments are keys depends on their values, as with a count of keys or a STORE option. */
  readonly movableKeys: boolean;
  /** Arguments for each key of a `split` command. */
  readonly keyStep: number;
  /** Running it twice does no harm. */
  readonly repeatable: boolean;
  /** It only reads keys, so a replica can answer it unless it blocks. */
  readonly fromReplica: boolean;
  /** It may create a key, so a key with no location is given one. */
  readonly places: boolean;
  /** It runs a script or function. */
  readonly scripted: boolean;
  readonly allowedBeforeAuth: boolean;
  readonly allowedInTransaction: boolean;
  readonly subcommands: ReadonlyMap<string, CommandSpec> | undefined;
}

export function fitsArity(spec: CommandSpec, count: number): boolean {
  return spec.arity > 0 ? count === spec.arity : count >= -spec.arity;
}

/** A command and what is known about it. */
export interface Command {
  readonly spec: CommandSpec;
  readonly frame: RequestFrame;
  /** The undeclared keys of a script that the client's user may not access. Routing ignores them. */
  forbiddenKeys?: readonly Buffer[];
}

export function keysOf({ spec, frame }: Command): Buffer[] {
  return spec.keys(frame).map((index) => frame.arg(index));
}
