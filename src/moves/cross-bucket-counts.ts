/** Counts, by key prefix and for all proxies, the commands whose keys had to be brought together. */

import { bytesOf } from '../common/bytes.js';
import { coalesced } from '../common/wait.js';
import { ruleForSimilarKeys, suggestRule } from '../routing/locator/suggest-rule.js';
import { type Deployment, onLocator } from './deployment.js';
import { locatorScript } from './move-scripts.js';

const MAX_PREFIXES = 100;
/** A prefix that has caused no move for this long is forgotten. */
const RETENTION_MS = 24 * 3600 * 1000;
const EXAMPLE_KEYS = 3;
const EXAMPLE_LENGTH = 200;

/**
 * Adds to the hash `cross-bucket`. ARGV: repeated triples of prefix, count and JSON. Each field of the hash
 * holds the count, the time and the JSON, separated by spaces.
 */
const ADD_COUNTS = locatorScript<null>(`
local COUNTS = own('cross-bucket')
for i = 3, #ARGV, 3 do
  local count, at = string.match(redis.call('HGET', COUNTS, ARGV[i]) or '', '^(%d+) (%d+)')
  if not count or now - at > ${RETENTION_MS} then count = 0 end
  redis.call('HSET', COUNTS, ARGV[i], string.format('%.0f %.0f ', count + ARGV[i + 1], now) .. ARGV[i + 2])
end
if redis.call('HLEN', COUNTS) <= ${MAX_PREFIXES} then return end
local all, entries = redis.call('HGETALL', COUNTS), {}
for i = 1, #all, 2 do
  local count, at = string.match(all[i + 1], '^(%d+) (%d+)')
  entries[#entries + 1] = {all[i], now - at > ${RETENTION_MS} and 0 or count + at / (now + 1)}
end
table.sort(entries, function(a, b) return a[2] < b[2] end)
for i = 1, #entries - ${MAX_PREFIXES / 2} do redis.call('HDEL', COUNTS, entries[i][1]) end`);

/** The moves that commands have caused for one key prefix. Keys and rules are latin1 strings. */
export interface CrossBucketCount {
  /** The common prefix of the keys. If the keys have none, several prefixes separated by spaces. */
  readonly prefix: string;
  /** The keep-together rule that would end these moves, if there is one. */
  readonly rule: string | null;
  /** Some keys of the latest such command. */
  readonly keys: readonly string[];
  readonly commands: number;
  /** When the latest such command ran, in milliseconds on the locator's clock. */
  readonly at: number;
}

/**
 * Parses the locator's hash `cross-bucket`, and returns the most frequent prefix first. `now` is the locator's time.
 */
export function parseCrossBucketCounts(
  fields: Readonly<Record<string, string>>,
  now: number,
): CrossBucketCount[] {
  return Object.values(fields)
    .map((value) => {
      const [, commands, at, json = '{}'] = /^(\d+) (\d+) (.*)$/s.exec(value) ?? [];
      return { ...JSON.parse(json), commands: Number(commands), at: Number(at) } as CrossBucketCount;
    })
    .filter(({ at }) => now - at <= RETENTION_MS)
    .sort((a, b) => b.commands - a.commands);
}

/** Counts this proxy's cross-bucket commands, and adds the counts to the locator in the background. */
export class CrossBucketCounter {
  private pending = new Map<string, Omit<CrossBucketCount, 'at'>>();
  private readonly flush = coalesced(() => this.write());

  constructor(private readonly deployment: Deployment) {}

  note(commandKeys: readonly Buffer[]): void {
    const keys = [...new Set(commandKeys.map((key) => key.toString('latin1', 0, EXAMPLE_LENGTH)))];
    // No rule is suggested for a tagged key, because its tag wins over any rule.
    const isTagged = keys.some(
      (key) => this.deployment.shardKeys.isGrouped(key) && !this.deployment.shardKeys.matchesRule(key),
    );
    const common = suggestRule(keys);
    const prefix =
      common ?? [...new Set(keys.map(ruleForSimilarKeys))].sort().slice(0, EXAMPLE_KEYS).join(' ');
    if (!this.pending.has(prefix) && this.pending.size === MAX_PREFIXES) return;
    const commands = (this.pending.get(prefix)?.commands ?? 0) + 1;
    this.pending.set(prefix, {
      prefix,
      rule: isTagged ? null : (common ?? null),
      keys: keys.slice(0, EXAMPLE_KEYS),
      commands,
    });
    // The counts are advice, so losing some to an outage does no harm.
    if (this.pending.size === 1 && commands === 1) queueMicrotask(() => void this.flush().catch(() => {}));
  }

  private async write(): Promise<void> {
    const counts = [...this.pending.values()];
    this.pending = new Map();
    const args = counts.flatMap(({ commands, ...rest }) => [
      bytesOf(rest.prefix),
      commands,
      JSON.stringify(rest),
    ]);
    if (args.length > 0) await onLocator(this.deployment, ADD_COUNTS, ...args);
  }
}
