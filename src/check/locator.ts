/** What the locator holds: the members, the proxies, moves, and the locations of a sample of keys. */
import type { Redis } from 'ioredis';
import type { Address } from '../common/address.js';
import { quote } from '../common/quote.js';
import { ALIVE_MS } from '../moves/operations/status.js';
import type { MultiMode } from '../options.js';
import { LocatorLayout } from '../routing/locator-layout.js';
import { ShardKeyFinder } from '../routing/shard-key.js';
import type { ProxyDescription } from '../routing/state/state.js';
import type { Inquiry } from './inquiry.js';
import type { Group } from './node.js';

const SAMPLE = 200;

export interface LocatorFacts {
  readonly members: readonly string[];
  readonly roster: readonly string[];
  readonly closed: Readonly<Record<string, string>>;
  readonly proxies: readonly (ProxyDescription & { readonly alive: boolean })[];
  /** The shard-key rule of the proxy that registered last. */
  readonly lastRule: string | null;
  readonly jobRunning: boolean;
  /** A batch whose mover has gone silent. */
  readonly overdue: { readonly from: string; readonly to: string } | undefined;
}

export class LocatorCheck {
  private readonly layout: LocatorLayout;
  private readonly shardKeys: ShardKeyFinder;

  constructor(
    private readonly inquiry: Inquiry,
    private readonly mode: MultiMode,
  ) {
    this.layout = new LocatorLayout(mode.setName, mode.prefix);
    this.shardKeys = new ShardKeyFinder(mode.shardKeyRule, mode.shardKeyDelimiters);
  }

  /** Undefined when the locator cannot be read, which is reported. */
  async inspect(master: Address): Promise<LocatorFacts | undefined> {
    const facts = await this.on(master, (redis) => this.read(redis));
    if (facts instanceof Error) {
      this.inquiry.findings.add(
        'error',
        'locator-unreadable',
        this.mode.locatorName,
        `its records cannot be read, so only the buckets in bucket-name were checked: ${facts.message}`,
        `Mend the locator first. ${quote(this.mode.setName)} must be a set that the proxy's user may read.`,
      );
      return undefined;
    }
    this.judgeProxies(facts);
    this.judgeMoves(facts);
    return facts;
  }

  /** Whether the first keys that SCAN gives in database 0 would be looked for in this bucket. */
  async sample(locator: Address, { name, master }: Group): Promise<void> {
    const scanned = await this.on(master, (redis) => redis.scanBuffer(0, 'COUNT', SAMPLE));
    if (scanned instanceof Error) return;
    const keys = scanned[1].filter((key) => !key.toString('latin1').startsWith('keyferry:'));
    const suspects = await this.misplaced(locator, name, keys);
    if (suspects.length === 0) return;
    // A move or a gc may have come between the two readings.
    const exist = await this.on(master, (redis) => Promise.all(suspects.map((key) => redis.exists(key))));
    if (exist instanceof Error) return;
    const lost = await this.misplaced(
      locator,
      name,
      suspects.filter((_, i) => exist[i]),
    );
    if (lost.length === 0) return;
    this.inquiry.findings.add(
      'error',
      'keys-without-location',
      name,
      `${lost.length} of ${keys.length} sampled keys, such as ${quote(lost[0] as Buffer)}, have no location that leads here, so clients cannot find them`,
      'If another shard-key-rule or locator-prefix placed them, use that. Otherwise run "keyferry adopt".',
    );
  }

  private async misplaced(locator: Address, bucket: string, keys: readonly Buffer[]): Promise<Buffer[]> {
    if (keys.length === 0) return [];
    const { layout, shardKeys } = this;
    const found = await this.on(locator, async (redis) => {
      const [homes, moving] = await Promise.all([
        redis.mget(keys.map((key) => layout.location(shardKeys.ofText(key.toString('latin1'))))),
        redis.exists(layout.own('batch')),
      ]);
      // During a batch its keys are in two buckets.
      return keys.filter((_, i) => homes[i] === null || (homes[i] !== bucket && !moving));
    });
    return found instanceof Error ? [] : found;
  }

  private on<T>(address: Address, work: (redis: Redis) => Promise<T>): Promise<T | Error> {
    return this.inquiry.ask('redis', address, (client) => client.run(work));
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
    ]);
    const now = Number(seconds) * 1000 + Number(micros) / 1000;
    return {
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

  private judgeProxies({ proxies, lastRule }: LocatorFacts): void {
    const { findings } = this.inquiry;
    const ours = this.shardKeys.description;
    const live = proxies.filter(({ alive }) => alive);
    const mend =
      'Give every proxy the shard-key-rule and shard-key-delimiters that placed the keys. Then run "keyferry adopt" for those written meanwhile.';
    if (live.some(({ rule }) => rule !== ours)) {
      const rules = live.map(({ host, address, rule }) => `${address} on ${host} has "${rule}"`);
      findings.add(
        'error',
        'shard-key-rule',
        'proxies',
        `one key can get two homes: these settings have "${ours}", ${rules.join(', ')}`,
        mend,
      );
    } else if (live.length === 0 && lastRule !== null && lastRule !== ours) {
      findings.add(
        'error',
        'shard-key-rule',
        'proxies',
        `these settings have "${ours}", and the last proxy that ran had "${lastRule}"`,
        mend,
      );
    }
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

  private judgeMoves({ overdue, closed, members, jobRunning }: LocatorFacts): void {
    const { findings } = this.inquiry;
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
