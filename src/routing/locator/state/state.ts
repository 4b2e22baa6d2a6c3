/**
 * The deployment state: the record in the locator that holds the rules, doubts and server identities that all
 * proxies share. docs/internals/stored-formats.md describes how it is stored.
 */
import { randomBytes } from 'node:crypto';
import { OperatorError } from '../../../common/errors.js';
import { quote } from '../../../common/quote.js';

export const STATE_FORMAT = 1;

/** Why the locator may not know where every key is. */
export type DoubtCause =
  /** The locator has no record of the deployment: it is new, or was last used by a release that kept none. */
  | 'first-start'
  /** The locator was emptied or rolled back, or entries were deleted or evicted. */
  | 'locator-loss'
  | 'bucket-changed'
  /** A sample of a bucket's keys found a key whose location is missing or names another bucket. */
  | 'sample'
  | 'adopt'
  | 'rule-changed'
  /** A proxy of a release that reports neither tags nor scripts is, or was, registered. */
  | 'older-proxy'
  /** Something that does not record tags, such as breadis, may be running. No lookup is in doubt. */
  | 'unrecorded-tags'
  /** A master that Sentinel monitors, or a drained bucket, may have been in use before the locator lost its list. */
  | 'unlisted-master'
  /** The key is in two buckets, and nothing says which copy is right. */
  | 'fork'
  | 'script';

/**
 * A reason to look for keys in the buckets as well as the locator. It lasts until a repair has scanned what it covers.
 */
export interface Doubt {
  readonly id: string;
  readonly cause: DoubtCause;
  /** The explanation that an operator sees. */
  readonly reason: string;
  /** If set, only this bucket may hold keys whose location is missing or wrong. */
  readonly bucket?: string | undefined;
  /** If set, the doubt covers only keys that match this prefix, written like a keep-together rule. */
  readonly prefix?: string | undefined;
}

/** Describes keys that a script uses without declaring them. Keys and rules are latin1 strings. */
export interface ScriptRecord {
  /**
   * How much the proxy knows about the keys. With `named`, it computes them from the arguments and routes
   * them as if they were declared. With `prefix`, it knows only how they start. With `any`, it knows nothing.
   */
  readonly reach: 'named' | 'prefix' | 'any';
  /** The bucket where the script ran. Empty for `named`. */
  readonly bucket: string;
  /** The keys concerned, in the form of a keep-together rule. For `any` these are the declared keys. */
  readonly prefix: string;
  /** The keep-together rule that would join the keys to the declared ones, if there is one. */
  readonly rule: string | null;
  /** A SHA, or the name of a function. */
  readonly script: string;
  /** One declared key, and some of the undeclared ones. `*` stands for a part that is not known. */
  readonly declared: string | null;
  readonly keys: readonly string[];
  /** The script may create such keys, and not only read or delete them. */
  readonly creates: boolean;
  /** The keys may well share the declared keys' tag, and none has been found that does not. */
  readonly suspected: boolean;
  /** These keys must not be moved or lose their locations, because the script would no longer find them. */
  readonly pinned: boolean;
  /** The time, on the locator's clock, after which no proxy runs the script without renewing this record. */
  readonly until: number;
  /** Whether a repair has scanned for the keys: `once` while the script could still run, `finally` after `until`. */
  readonly scanned: 'never' | 'once' | 'finally';
}

export interface ServerRecord {
  readonly runId: string;
  /** When the bucket restarted with no keys. */
  readonly emptyAt?: number | undefined;
}

export interface State {
  readonly format: number;
  /** An ID that changes whenever the locator has lost entries. */
  readonly lineage: string;
  /** How tags are found, as in `ShardKeyFinder.description`. */
  readonly keyRule: string;
  /** What comes before the shard key in the key of a location. */
  readonly locationPrefix: string;
  /** The keep-together rules, as latin1 strings. */
  readonly prefixes: readonly string[];
  /** The rules that must stay because a script builds key names under them, each with one such script. */
  readonly neededPrefixes: readonly (readonly [rule: string, script: string])[];
  /** When an operator last changed `keyRule` or `prefixes`, or when the deployment was new. 0 if that is not known. */
  readonly rulesAt: number;
  /** Some key may be located by a keep-together rule. */
  readonly prefixesInUse: boolean;
  readonly locatorRunId: string;
  /** The locator's `rdb_last_load_keys_loaded`. */
  readonly loadedKeys: number;
  /** The locator's `evicted_keys` when it was last looked at. */
  readonly evictedKeys: number;
  readonly buckets: Readonly<Record<string, ServerRecord>>;
  /**
   * `waiting`: no location is given out until every proxy has dropped those that it had cached.
   * `evicting`: the locator cannot be relied on to keep anything, so no key is placed or moved.
   */
  readonly phase: 'serving' | 'waiting' | 'evicting';
  readonly doubts: readonly Doubt[];
  readonly scripts: readonly ScriptRecord[];
  /** Changes when a client has changed the functions. */
  readonly functionsId: string;
}

/** The description that a proxy stores in the locator when it registers. */
export interface ProxyDescription {
  readonly host: string;
  readonly pid: number;
  readonly address: string;
  readonly version: string;
  readonly rule: string;
  readonly startedAt: number;
  /** The state format that the proxy reads. Missing for a release that predates the deployment state. */
  readonly stateFormat?: number;
  /** The proxy may move keys on its own, so nothing that bypasses the move protocol is running. */
  readonly movesKeys?: boolean;
  /** The proxy allows the locations of deleted keys to be removed. */
  readonly cleans?: boolean;
}

export const isOlderProxy = ({ stateFormat }: ProxyDescription): boolean => stateFormat === undefined;

/** Extracts the shard-key rule from `ProxyDescription.rule`, which may also mention keep-together rules. */
export const keyRuleIn = (rule: string): string => rule.split(' ', 2).join(' ');

export const newId = (): string => randomBytes(6).toString('hex');

export function parseState(json: string): State {
  const state = JSON.parse(json) as State;
  if (state.format !== STATE_FORMAT) {
    throw new OperatorError(
      `the locator's record of this deployment has format ${state.format}, and this release reads format ${STATE_FORMAT}. Upgrade keyferry`,
    );
  }
  return state;
}

/** Adds a doubt. An equal doubt is replaced under a new ID, so that a repair that has already begun cannot end it. */
export function withDoubt(state: State, doubt: Omit<Doubt, 'id'>): State {
  const others = state.doubts.filter(
    ({ cause, bucket, prefix }) =>
      cause !== doubt.cause || bucket !== doubt.bucket || prefix !== doubt.prefix,
  );
  return { ...state, doubts: [...others, { id: newId(), ...doubt }] };
}

/** Returns the error for settings whose shard-key rule differs from the deployment's. */
export function keyRuleMismatch(recorded: string, own: string): OperatorError {
  const flags = (description: string): string => {
    const [rule, delimiters] = description.split(' ');
    return `--shard-key-rule ${rule} --shard-key-delimiters '${delimiters}'`;
  };
  return new OperatorError(
    `this deployment's proxies use the shard-key rule "${recorded}" and these settings "${own}", so one key could get two homes. ` +
      `Use ${flags(recorded)}, or their --config. If "${recorded}" was recorded by mistake, stop the proxies ` +
      `that use it and run "keyferry shard-key-rule set ${flags(own)}"`,
  );
}

export function locationPrefixMismatch(recorded: string, own: string): OperatorError {
  return new OperatorError(
    `this deployment's locations are under locator-prefix ${quote(recorded)} and these settings have ${quote(own)}, so one key could get two homes. ` +
      `Use --locator-prefix ${quote(recorded)}, or the proxies' --config. If ${quote(recorded)} was recorded by mistake, stop the proxies ` +
      `that use it and run "keyferry shard-key-rule set --locator-prefix ${quote(own)}"`,
  );
}
