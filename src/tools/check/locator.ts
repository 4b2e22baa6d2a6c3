/** Checks what the locator holds: the buckets, the proxies, moves, and the locations of a sample of keys. */
import type { Redis } from 'ioredis';
import { type LocatorReading, readLocator, shardKeyFinderOf } from '../../admin/locator-report.js';
import { locatorStatus } from '../../admin/locator-status.js';
import type { Address } from '../../common/address.js';
import type { MultiMode } from '../../common/options.js';
import { quote } from '../../common/quote.js';
import { ALIVE_MS } from '../../moves/proxies.js';
import { LocatorLayout } from '../../routing/locator/layout.js';
import { DoubtLevel, Doubts } from '../../routing/locator/state/doubts.js';
import type { ProxyDescription } from '../../routing/locator/state/state.js';
import { ShardKeyFinder } from '../../routing/shard-key.js';
import type { CheckRun } from './check-run.js';
import { checkKeepTogether, checkKeyRule, checkLocationPrefix } from './key-rules.js';
import { suggestLibraryRules } from './library-keys.js';
import { checkLocatorHealth } from './locator-health.js';
import type { ReplicationGroup } from './node.js';

const SAMPLE_KEYS = 200;

export interface LocatorFacts extends LocatorReading {
  readonly members: readonly string[];
  readonly roster: readonly string[];
  readonly closed: Readonly<Record<string, string>>;
  readonly proxies: readonly (ProxyDescription & { readonly alive: boolean })[];
  /** The shard-key rule of the proxy that registered last. */
  readonly lastRule: string | null;
  readonly jobRunning: boolean;
  /** The buckets of a batch whose mover has missed its deadline. */
  readonly overdue: { readonly from: string; readonly to: string } | undefined;
}

interface Misplaced {
  readonly key: Buffer;
  /** True if the key's location names another bucket, and false if the key has no location. */
  readonly hasLocation: boolean;
}

/** Reads the locator's records, and reports what is wrong with them. */
export class LocatorCheck {
  private readonly layout: LocatorLayout;
  private readonly shardKeys: ShardKeyFinder;

  constructor(
    private readonly checkRun: CheckRun,
    private readonly mode: MultiMode,
  ) {
    this.layout = new LocatorLayout(mode.setName, mode.prefix);
    this.shardKeys = new ShardKeyFinder(mode.shardKeyRule, mode.shardKeyDelimiters);
  }

  /** Checks the locator's records and returns them. If they cannot be read, reports that and returns undefined. */
  async inspect(master: Address): Promise<LocatorFacts | undefined> {
    const facts = await this.ask(master, (redis) => this.read(redis));
    if (facts instanceof Error) {
      this.checkRun.findings.add(
        'error',
        'locator-unreadable',
        this.mode.locatorName,
        `its records cannot be read, so only the buckets in bucket-name were checked: ${facts.message}`,
        `Mend the locator first. ${quote(this.mode.setName)} must be a set that the proxy's user may read.`,
      );
      return undefined;
    }
    this.checkProxies(facts);
    this.checkMoves(facts);
    checkLocatorHealth(this.checkRun.findings, this.mode.locatorName, locatorStatus(facts.report));
    return facts;
  }

  /** Compares some of a bucket's keys with what the locator holds. */
  async inspectKeys(locator: Address, bucket: ReplicationGroup, facts: LocatorFacts): Promise<void> {
    const { state } = facts;
    const shardKeys = state === undefined ? this.shardKeys : shardKeyFinderOf(state);
    const planned = shardKeys.withPrefixes([...(state?.prefixes ?? []), ...this.mode.keepTogether]);
    await Promise.all([
      this.sample(locator, bucket, facts, shardKeys),
      suggestLibraryRules(this.checkRun, planned, bucket),
    ]);
  }

  /**
   * Reports sampled keys whose location does not lead to this bucket. The sample is the first page of SCAN in
   * database 0.
   */
  private async sample(
    locator: Address,
    { name, master }: ReplicationGroup,
    { state, report }: LocatorFacts,
    shardKeys: ShardKeyFinder,
  ): Promise<void> {
    const scanned = await this.ask(master, (redis) => redis.scanBuffer(0, 'COUNT', SAMPLE_KEYS));
    if (scanned instanceof Error) return;
    // A forked key has a finding of its own.
    const forked = new Set(report.forks.listed.map(({ key }) => key));
    const keys = scanned[1].filter((key) => {
      const text = key.toString('latin1');
      return !text.startsWith('keyferry:') && !forked.has(text);
    });
    const suspects = await this.misplaced(locator, name, keys, shardKeys);
    if (suspects.length === 0) return;
    // The suspects are read again, because a move or cleaning may have run between the SCAN and the lookup.
    const exist = await this.ask(master, (redis) =>
      Promise.all(suspects.map(({ key }) => redis.exists(key))),
    );
    if (exist instanceof Error) return;
    const existing = suspects.filter((_, i) => exist[i]).map(({ key }) => key);
    const lost = await this.misplaced(locator, name, existing, shardKeys);
    if (lost[0] === undefined) return;

    // A proxy that finds no state doubts every location.
    const doubts = new Doubts(state);
    const isLookedFor = ({ key, hasLocation }: Misplaced): boolean =>
      state === undefined ||
      doubts
        .forKey(key.toString('latin1'))
        .some(
          ({ bucket = name, level }) => bucket === name && (!hasLocation || level >= DoubtLevel.misplaced),
        );
    const isHarmless = lost.every(isLookedFor);
    const effect = isHarmless
      ? 'A proxy finds them by asking the buckets'
      : 'Clients may miss them until a proxy comes upon one in its own samples';
    this.checkRun.findings.add(
      isHarmless ? 'warning' : 'error',
      'keys-without-location',
      name,
      `${lost.length} of ${keys.length} sampled keys, such as ${quote(lost[0].key)}, have no location that leads here. ${effect}`,
      'A running proxy repairs the locator by itself, and "keyferry adopt" does it now. If another shard-key-rule or locator-prefix placed them, use that instead. If they keep appearing, look for a client that bypasses the proxy.',
    );
  }

  private async misplaced(
    locator: Address,
    bucket: string,
    keys: readonly Buffer[],
    shardKeys: ShardKeyFinder,
  ): Promise<Misplaced[]> {
    if (keys.length === 0) return [];
    const { layout } = this;
    const found = await this.ask(locator, async (redis) => {
      const [homes, moving] = await Promise.all([
        redis.mget(keys.map((key) => layout.location(shardKeys.ofText(key.toString('latin1'))))),
        redis.exists(layout.own('batch')),
      ]);
      // While a batch is moving, its keys are in two buckets.
      return keys.flatMap((key, i) =>
        homes[i] === null || (homes[i] !== bucket && !moving)
          ? [{ key, hasLocation: homes[i] !== null }]
          : [],
      );
    });
    return found instanceof Error ? [] : found;
  }

  private ask<T>(address: Address, work: (redis: Redis) => Promise<T>): Promise<T | Error> {
    return this.checkRun.ask('redis', address, (client) => client.run(work));
  }

  private async read(redis: Redis): Promise<LocatorFacts> {
    const { layout } = this;
    const [
      [seconds, micros],
      members,
      roster,
      closed,
      proxies,
      heartbeats,
      lastRule,
      job,
      [deadline, from, to],
      reading,
    ] = await Promise.all([
      redis.time(),
      redis.smembers(layout.members),
      redis.lrange(layout.own('roster'), 0, -1),
      redis.hgetall(layout.own('closed')),
      redis.hgetall(layout.own('proxies')),
      redis.hgetall(layout.own('heartbeats')),
      redis.get(layout.own('rule')),
      redis.exists(layout.own('job')),
      redis.hmget(layout.own('batch'), 'deadline', 'from', 'to'),
      readLocator(redis, layout),
    ]);
    const now = Number(seconds) * 1000 + Number(micros) / 1000;
    return {
      ...reading,
      members,
      roster,
      closed,
      proxies: Object.entries(proxies).map(([id, description]) => ({
        ...(JSON.parse(description) as ProxyDescription),
        alive: now - Number(heartbeats[id] ?? 0) < ALIVE_MS,
      })),
      lastRule,
      jobRunning: job === 1,
      overdue: deadline && Number(deadline) < now ? { from: from ?? '', to: to ?? '' } : undefined,
    };
  }

  private checkProxies({ proxies, lastRule, state }: LocatorFacts): void {
    const { findings } = this.checkRun;
    const live = proxies.filter(({ alive }) => alive);
    checkKeyRule(findings, this.shardKeys.description, { state, live, lastRule });
    checkLocationPrefix(findings, this.mode.prefix, { state, live, lastRule });
    checkKeepTogether(findings, this.mode, { state, live, lastRule });
    const versions = [...new Set(live.map(({ version }) => version))].sort();
    if (versions.length > 1) {
      findings.add(
        'warning',
        'proxy-versions',
        'proxies',
        `run different versions: ${versions.join(', ')}`,
        'Finish the upgrade before keys are moved.',
      );
    }
  }

  private checkMoves({ overdue, closed, members, jobRunning }: LocatorFacts): void {
    const { findings } = this.checkRun;
    if (overdue !== undefined) {
      const buckets = [overdue.from, overdue.to].filter(Boolean).map(quote).join(' and ');
      findings.add(
        'error',
        'stuck-move',
        'moves',
        `a batch of ${buckets} has lost its mover, and no other can begin until it is cleaned up`,
        `See that ${buckets} can be reached. Any running proxy then cleans up, as does the interrupted command when it is run again.`,
      );
    }
    for (const [name, state] of Object.entries(closed)) {
      if (state === 'draining' && !jobRunning && !members.includes(name)) {
        findings.add(
          'warning',
          'drain-unfinished',
          name,
          'its drain was interrupted, and it still holds keys',
          `Run "keyferry bucket drain ${name}" again before it is switched off.`,
        );
      }
    }
  }
}
