import { setTimeout as sleep } from 'node:timers/promises';
import { bytesOf } from '../common/bytes.js';
import { groupBy } from '../common/collections.js';
import { messageOf } from '../common/errors.js';
import { quote } from '../common/quote.js';
import { atMost } from '../common/wait.js';
import { existingKeys, type KeyRef } from '../moves/bucket-scripts.js';
import type { Deployment } from '../moves/deployment.js';
import { isRefusal } from '../moves/rights.js';
import { ReplyError } from '../resp/encode.js';
import type { Lookup, SearchVerdict, Verifier } from '../routing/locator/lookup.js';
import { type ActiveDoubt, DoubtLevel } from '../routing/locator/state/doubts.js';
import { connectToOther } from '../routing/locator/state/observe.js';
import type { Bucket } from '../topology/bucket.js';
import type { ControlClient } from '../topology/control-client.js';
import { adoptKeys, Copies, type Fork, StateChanged } from './copies.js';

/** How long lookups wait for the buckets' answers, and the number of keys that adds one millisecond to the wait. */
const [REPLY_TIMEOUT_MS, KEYS_PER_MS] = [600, 50];
const RETRY_MS = 100;

export interface VerifierOptions {
  /** Returns whether this proxy may move keys between these buckets. */
  mayMove(buckets: readonly Bucket[]): Promise<boolean>;
  /** Corrects the locator for these keys, and returns the forks that it finds. */
  repair(keys: readonly string[]): Promise<Iterable<Fork>>;
  /** Called with keys that were found in a bucket and had no location. */
  onFound(bucket: Bucket, keys: readonly string[]): void;
}

/** One key that is in doubt. */
interface Question {
  readonly doubts: readonly ActiveDoubt[];
  /** The name of the bucket in the key's location. */
  home: string | undefined;
  /** The buckets to search. `others` names the masters to search that are not listed as buckets. */
  asked: readonly Bucket[];
  others: readonly string[];
}

interface Answers {
  readonly copies: Copies;
  /** The buckets that gave no answer, each with the reason. */
  readonly silent: Map<Bucket, unknown>;
  /** For each key found on a master that is not listed as a bucket, the name of that master. */
  readonly unlisted: Map<string, string>;
}

/** What to do about one key. A key for which the locator will give the right answer has no finding. */
type Finding =
  | Exclude<SearchVerdict, { kind: 'found' }>
  | { readonly kind: 'misplaced'; readonly holder: Bucket | undefined };

const shown = (key: string): string => quote(bytesOf(key));

const forkError = ({ key, located, other }: Pick<Fork, 'key' | 'located' | 'other'>): ReplyError =>
  new ReplyError(
    `ERR ${shown(key)} is in both ${quote(located)} and ${quote(other)}, and the locator cannot tell which copy is right. "keyferry adopt --prefer BUCKET" chooses`,
  );

const unlistedError = (key: string, master: string): ReplyError =>
  new ReplyError(
    `ERR ${shown(key)} is in ${quote(master)}, which may have been a bucket before the locator lost its list. ` +
      `"keyferry bucket add" makes it one, and "keyferry adopt" confirms that it is none`,
  );

/** Looks in the buckets for the keys that are in doubt. */
export class BucketVerifier implements Verifier {
  private readonly otherMasters = new Map<string, ControlClient | undefined>();

  constructor(
    private readonly deployment: Deployment,
    private readonly options: VerifierOptions,
  ) {}

  async check(lookups: readonly Lookup[]): Promise<Map<Lookup, SearchVerdict>> {
    const { registry, state } = this.deployment;
    const verdicts = new Map<Lookup, SearchVerdict>();
    const keysOf = new Map(
      lookups.map((lookup) => [lookup, lookup.keys.map((key) => key.toString('latin1'))]),
    );
    const questions = await this.questionsFor([...keysOf.values()].flat());
    if (questions.size === 0) return verdicts;
    const answers = await this.ask(questions);
    const isEvicting = state.current?.phase === 'evicting';
    if (!isEvicting) await this.adopt(questions, answers.copies);

    const findings = new Map([...questions].map(([key, it]) => [key, this.judge(key, it, answers)]));
    const isMisplaced = (key: string): boolean => findings.get(key)?.kind === 'misplaced';
    const mayRepair =
      !isEvicting &&
      [...questions.keys()].some(isMisplaced) &&
      (await this.options.mayMove(registry.buckets.filter(({ available }) => available)));

    for (const [lookup, keys] of keysOf) {
      const own = keys.map((key) => findings.get(key));
      const stop = own.find((it) => it?.kind === 'fail') ?? own.find((it) => it?.kind === 'wait');
      const misplaced = keys.filter(isMisplaced);
      if (stop !== undefined) verdicts.set(lookup, stop);
      else if (mayRepair && misplaced.length > 0) verdicts.set(lookup, this.afterRepair(misplaced));
      else if (isEvicting || misplaced.length > 0)
        verdicts.set(lookup, this.asFound(keys, questions, answers.copies));
    }
    return verdicts;
  }

  close(): void {
    for (const client of this.otherMasters.values()) client?.close();
  }

  private async questionsFor(keys: readonly string[]): Promise<Map<string, Question>> {
    const { state, locator, shardKeys, registry, topology } = this.deployment;
    const questions = new Map<string, Question>();
    for (const key of keys) {
      const doubts = state.doubts.forKey(key);
      if (doubts.length > 0) questions.set(key, { doubts, home: undefined, asked: [], others: [] });
    }
    const homes = await locator.read([...questions.keys()].map((key) => shardKeys.ofText(key)));
    const everywhere = [...registry.buckets, ...registry.missing];
    for (const [i, question] of [...questions.values()].entries()) {
      const home = homes[i] ?? undefined;
      const doubts = question.doubts.filter(
        ({ level }) => home === undefined || level >= DoubtLevel.misplaced,
      );
      const suspects = everywhere.filter(({ name }) => doubts.some(({ bucket = name }) => bucket === name));
      const located = home === undefined ? undefined : topology.find(home);
      question.home = home;
      question.others = doubts.flatMap(({ cause, bucket }) =>
        cause === 'unlisted-master' ? (bucket ?? []) : [],
      );
      const isSettled = question.others.length === 0 && suspects.every((bucket) => bucket === located);
      question.asked = isSettled ? [] : everywhere.filter((it) => it === located || suspects.includes(it));
    }
    return questions;
  }

  private async ask(questions: ReadonlyMap<string, Question>): Promise<Answers> {
    const { topology } = this.deployment;
    const answers: Answers = { copies: new Copies(), silent: new Map(), unlisted: new Map() };
    const keysFor = new Map<Bucket | string, string[]>();
    for (const [key, { asked, others }] of questions) {
      for (const server of [...asked, ...others])
        (keysFor.get(server) ?? keysFor.set(server, []).get(server))?.push(key);
    }

    const replies = new Map<Bucket | string, KeyRef[] | Error>();
    const askOne = async (server: Bucket | string, keys: string[]): Promise<void> => {
      if (typeof server !== 'string' && !server.available) return;
      const reply =
        typeof server === 'string'
          ? this.otherMaster(server)?.run((redis) => existingKeys(redis, keys))
          : topology.control(server, 'doubts').runOnce((redis) => existingKeys(redis, keys));
      replies.set(server, (await reply?.catch((error: Error) => error)) ?? []);
    };
    await atMost(
      REPLY_TIMEOUT_MS + questions.size / KEYS_PER_MS,
      Promise.all([...keysFor].map((it) => askOne(...it))),
    );

    for (const server of keysFor.keys()) {
      const reply = replies.get(server);
      const found = Array.isArray(reply) ? reply : undefined;
      if (typeof server === 'string') for (const { name } of found ?? []) answers.unlisted.set(name, server);
      else if (found === undefined) answers.silent.set(server, reply);
      else answers.copies.add(server, found);
    }
    return answers;
  }

  private otherMaster(name: string): ControlClient | undefined {
    if (this.otherMasters.get(name)?.ended ?? true)
      this.otherMasters.set(name, connectToOther(this.deployment.topology, this.deployment.access, name));
    return this.otherMasters.get(name);
  }

  /** Gives a location to each key that has none and is in one bucket. This needs no batch. */
  private async adopt(questions: ReadonlyMap<string, Question>, copies: Copies): Promise<void> {
    const holders = new Map<string, Bucket>();
    for (const [key, { home }] of questions) {
      const [first] = copies.of(key);
      if (home === undefined && first !== undefined && copies.forkedPair(key) === undefined)
        holders.set(key, first.bucket);
    }
    if (holders.size === 0) return;
    // A change of state can be ignored here, because the lookup that follows is checked against the new state.
    const written = await adoptKeys(this.deployment, holders).catch((error: unknown) => {
      if (!(error instanceof StateChanged)) throw error;
    });
    for (const [key, question] of questions)
      question.home ??= written?.homes.get(this.deployment.shardKeys.ofText(key));
    const adopted = [...holders.keys()].filter((key) =>
      written?.adopted.has(this.deployment.shardKeys.ofText(key)),
    );
    for (const [bucket, keys] of groupBy(adopted, (key) => holders.get(key) as Bucket))
      this.options.onFound(bucket, keys);
  }

  private judge(key: string, { doubts, home, asked }: Question, answers: Answers): Finding | undefined {
    const { registry } = this.deployment;
    const { copies, silent, unlisted } = answers;
    const found = copies.of(key);
    const located = registry.roster.find(({ name }) => name === home);
    const isTrusted = !doubts.some(({ untrusted }) => untrusted);
    const isApart = located === undefined ? found.length > 0 : copies.misplaced(key, located).length > 0;
    const other = found.length === 0 ? unlisted.get(key) : undefined;
    const isDrained = located !== undefined && asked.length > 0 && registry.stateOf(located) === 'drained';

    // A copy elsewhere may be stale, so the bucket that the location names must answer before that copy counts.
    const awaited = asked.filter(
      (it) => silent.has(it) && (found.length === 0 || (isApart && it === located)),
    );
    for (const bucket of awaited) {
      const reason = silent.get(bucket);
      const isOptional = doubts.every(({ precaution }) => precaution) && (bucket.gone || isRefusal(reason));
      if (!isOptional) return this.withoutAnswer(key, bucket, reason);
    }
    if (other !== undefined) return { kind: 'fail', problem: unlistedError(key, other) };
    if (isApart || isDrained || (!isTrusted && copies.forkedPair(key) !== undefined))
      return { kind: 'misplaced', holder: found[0]?.bucket };
    return undefined;
  }

  private withoutAnswer(key: string, bucket: Bucket, reason: unknown): Finding {
    const cause = bucket.failure ?? (reason === undefined ? bucket.problem : messageOf(reason));
    const code = isRefusal(reason) ? 'ERR' : bucket.failure === undefined ? 'TRYAGAIN' : 'MASTERDOWN';
    const problem = new ReplyError(
      `${code} the locator is in doubt about ${shown(key)}, and ${quote(bucket.name)} cannot be asked for it: ${cause.replace(/^MASTERDOWN /, '')}`,
    );
    if (code !== 'TRYAGAIN') return { kind: 'fail', problem };
    return { kind: 'wait', until: sleep(RETRY_MS), problem };
  }

  private afterRepair(keys: readonly string[]): SearchVerdict {
    const cannot = (why: string): ReplyError =>
      new ReplyError(`TRYAGAIN ${shown(keys[0] as string)} is not where its location says, and ${why}`);
    const until = this.options.repair(keys).then(
      (forks) => {
        const fork = [...forks].find(({ key, isSettled }) => !isSettled && keys.includes(key));
        if (fork !== undefined) throw forkError(fork);
      },
      (error: unknown) => {
        throw error instanceof ReplyError
          ? error
          : cannot(`that could not be corrected: ${messageOf(error)}`);
      },
    );
    return { kind: 'wait', until, problem: cannot('that has not been corrected in time') };
  }

  private asFound(
    keys: readonly string[],
    questions: ReadonlyMap<string, Question>,
    copies: Copies,
  ): SearchVerdict {
    const isEvicting = this.deployment.state.current?.phase === 'evicting';
    const holders: (Bucket | undefined)[] = [];
    for (const key of keys) {
      const [first, other] = new Set(copies.of(key).map(({ bucket }) => bucket));
      const { home, doubts = [] } = questions.get(key) ?? {};
      const isSettled = home !== undefined && !doubts.some(({ untrusted }) => untrusted);
      if (first !== undefined && other !== undefined && !isSettled)
        return { kind: 'fail', problem: forkError({ key, located: first.name, other: other.name }) };
      holders.push(other === undefined ? first : undefined);
    }
    const problem = isEvicting
      ? 'OOM the locator is evicting entries, so no new key can be placed. Set its maxmemory-policy to noeviction, and give it more memory'
      : 'ERR a key of this command is not where its location says, and this proxy may not move keys. "keyferry adopt" mends that';
    return { kind: 'found', holders, problem: new ReplyError(problem) };
  }
}
