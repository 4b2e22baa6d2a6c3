/**
 * Works out what the recorded doubts mean for one key. A doubt is a reason why the locator may not know where every key
 * is, such as a restart from an old dump. While a key is in doubt, the proxy also looks for it in the buckets.
 */
import { PrefixRule } from '../../prefix-rule.js';
import { ruleForSimilarKeys } from '../suggest-rule.js';
import type { Doubt, DoubtCause, ScriptRecord, State } from './state.js';

/** How unreliable a location may be. Each level includes the ones before it. */
export const DoubtLevel = {
  none: 0,
  /** A key with no location may exist. */
  missing: 1,
  /** A key may be in another bucket than its location says. */
  misplaced: 2,
  /** A key may become misplaced at any moment, so its location must not be cached. */
  changing: 3,
} as const;

interface DoubtEffect {
  readonly level: number;
  /** Nothing is known to be wrong, so a proxy whose Redis user may not search the buckets trusts the locator. */
  readonly precaution?: true;
  /** If a key is in two buckets, its location does not prove which copy is right. */
  readonly untrusted?: true;
}

const EFFECTS: Readonly<Record<DoubtCause, DoubtEffect>> = {
  'first-start': { level: DoubtLevel.misplaced, precaution: true },
  'locator-loss': { level: DoubtLevel.misplaced, untrusted: true },
  'bucket-changed': { level: DoubtLevel.misplaced, precaution: true },
  sample: { level: DoubtLevel.misplaced },
  adopt: { level: DoubtLevel.misplaced },
  'rule-changed': { level: DoubtLevel.misplaced },
  'older-proxy': { level: DoubtLevel.missing, precaution: true },
  'unrecorded-tags': { level: DoubtLevel.none },
  'unlisted-master': { level: DoubtLevel.misplaced, precaution: true },
  fork: { level: DoubtLevel.misplaced, untrusted: true },
  script: { level: DoubtLevel.missing, precaution: true },
};

/** A doubt with its level and its compiled prefix, ready to be tested against keys. */
export interface ActiveDoubt extends Doubt, DoubtEffect {
  readonly rule: PrefixRule | undefined;
}

export const scriptId = ({ reach, bucket, prefix }: ScriptRecord): string => `${reach} ${bucket} ${prefix}`;

function activate(doubt: Doubt, level = EFFECTS[doubt.cause].level): ActiveDoubt {
  const rule = doubt.prefix === undefined ? undefined : new PrefixRule(doubt.prefix);
  return { ...doubt, ...EFFECTS[doubt.cause], level, rule };
}

function doubtOf(record: ScriptRecord): ActiveDoubt[] {
  const { reach, bucket, prefix, creates, scanned, script } = record;
  if (reach === 'named' || !creates || scanned === 'finally') return [];
  const doubt = {
    id: scriptId(record),
    cause: 'script',
    reason: `the script ${script} may create keys that it does not declare`,
    bucket,
  } as const;
  return [reach === 'prefix' ? activate({ ...doubt, prefix }, DoubtLevel.changing) : activate(doubt)];
}

const EVICTING: Doubt = { id: 'evicting', cause: 'locator-loss', reason: 'the locator is evicting entries' };

const coversAll = ({ bucket, prefix }: Doubt): boolean => bucket === undefined && prefix === undefined;

/** The doubts of one version of the deployment state. A healthy deployment has none. */
export class Doubts {
  /** The doubts that affect lookups, including those that scripts cause. */
  readonly all: readonly ActiveDoubt[];
  /** The locator's set of groups has every shard key that has been used as a tag. */
  readonly groupsAreKnown: boolean;
  /** Every key must be searched for in every bucket. */
  readonly isTotal: boolean;
  private readonly pins: readonly { readonly record: ScriptRecord; readonly rules: readonly PrefixRule[] }[];

  constructor(state: State | undefined) {
    const { doubts = [], scripts = [] } = state ?? {};
    this.all = [
      ...doubts.map((doubt) => activate(doubt)).filter(({ level }) => level > DoubtLevel.none),
      ...scripts.flatMap(doubtOf),
      ...(state?.phase === 'evicting' ? [activate(EVICTING, DoubtLevel.changing)] : []),
    ];
    this.groupsAreKnown = state !== undefined && !doubts.some(coversAll);
    this.isTotal = this.all.some((doubt) => coversAll(doubt) && doubt.level >= DoubtLevel.misplaced);
    this.pins = scripts
      .filter(({ pinned }) => pinned)
      .map((record) => {
        const prefixes = [
          record.prefix,
          ...(record.declared === null ? [] : [ruleForSimilarKeys(record.declared)]),
        ];
        return { record, rules: prefixes.map((text) => new PrefixRule(text)) };
      });
  }

  /** Returns the doubts that apply to a key, given as latin1. */
  forKey(key: string): ActiveDoubt[] {
    return this.all.filter(({ rule }) => rule?.matches(key) ?? true);
  }

  /**
   * Returns the record of a script that pins this shard key: the script needs it to stay in this bucket, with
   * keys that the script does not declare.
   */
  pinOf(bucket: string, shardKey: string): ScriptRecord | undefined {
    return this.pins.find(
      ({ record, rules }) =>
        (record.bucket === '' || record.bucket === bucket) && rules.some((rule) => rule.matches(shardKey)),
    )?.record;
  }

  isPinned(bucket: string, shardKey: string): boolean {
    return this.pins.length > 0 && this.pinOf(bucket, shardKey) !== undefined;
  }
}

export const levelOf = (doubts: readonly ActiveDoubt[]): number =>
  doubts.reduce((highest, { level }) => Math.max(highest, level), DoubtLevel.none as number);
