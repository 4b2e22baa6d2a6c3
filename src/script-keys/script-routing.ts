import { type Command, keysOf } from '../commands/spec.js';
import type { CommandTable } from '../commands/table.js';
import { bytesOf } from '../common/bytes.js';
import { messageOf } from '../common/errors.js';
import { atMost } from '../common/wait.js';
import type { Deployment } from '../moves/deployment.js';
import { Mover } from '../moves/mover.js';
import { ReplyError } from '../resp/encode.js';
import { DoubtLevel } from '../routing/locator/state/doubts.js';
import { newId, type State } from '../routing/locator/state/state.js';
import type { PrefixRule } from '../routing/prefix-rule.js';
import type { ScriptRouting } from '../routing/router.js';
import type { Bucket } from '../topology/bucket.js';
import { type Analysis, ScriptCatalog } from './catalog.js';
import { type KeyPlan, planKeys, WILDCARD } from './key-plan.js';
import { covers, type UndeclaredKeyUse, withFoundKeys, withUse } from './records.js';

/**
 * A script's record is valid for this long. It is renewed after half this time, and not relied on in the last tenth.
 */
const RECORD_MS = 10 * 60 * 1000;
/**
 * The maximum time that a client waits for the other proxies to read a change. They read it soon afterwards
 * in any case.
 */
const ANNOUNCE_TIMEOUT_MS = 3000;
/**
 * The maximum number of record changes waiting to be written. Further changes are dropped unless a script
 * must wait for them.
 */
const MAX_PENDING = 16;

const NO_KEYS: readonly Buffer[] = [];

export interface ScriptKeyOptions {
  /**
   * Whether the proxy moves a command's keys into one bucket. If not, an operator's move must not separate a
   * script's keys.
   */
  readonly colocates: boolean;
  bodyOf(sha: string): Buffer | undefined;
  /**
   * Brings each group of these keys into the bucket that its location names. Returns undefined if no group
   * can have keys elsewhere.
   */
  joinGroups(keys: readonly string[]): Promise<void> | undefined;
}

interface Run {
  readonly analysis: Analysis;
  readonly table: CommandTable;
  readonly declared: readonly string[];
  readonly plan: KeyPlan;
  /** The version of the keep-together rules under which the plan was made. */
  readonly rulesVersion: number;
}

/**
 * Handles the keys that scripts use without declaring them. Keys that can be computed from the arguments are
 * routed like declared keys. For other keys, a record is stored before the script runs, which puts the
 * script's bucket in doubt.
 */
export class ScriptKeyRouting implements ScriptRouting {
  private readonly catalog: ScriptCatalog;
  /** The plan of each command that uses undeclared keys. */
  private readonly runs = new WeakMap<Command, Run>();
  /** The analysis of each command whose script the other proxies may not know. */
  private readonly unshared = new WeakMap<Command, Analysis>();
  private readonly pending = new Map<string, Promise<void>>();
  private readonly mover: Mover;
  private lastAnnounced: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly deployment: Deployment,
    private readonly options: ScriptKeyOptions,
  ) {
    this.catalog = new ScriptCatalog(deployment, options.bodyOf);
    this.mover = new Mover(deployment);
  }

  analyse(commands: readonly Command[], table: CommandTable): Promise<void> | undefined {
    const fetching: Promise<void>[] = [];
    for (const command of commands) {
      if (!command.spec.runsScript) continue;
      const found = this.catalog.find(command, table);
      if (found instanceof Promise)
        fetching.push(found.then((analysis) => this.plan(command, analysis, table)));
      else this.plan(command, found, table);
    }
    return fetching.length === 0 ? undefined : Promise.all(fetching).then(() => {}, refuse);
  }

  undeclaredKeys(command: Command): readonly Buffer[] {
    return this.runs.get(command)?.plan.routed.map(bytesOf) ?? NO_KEYS;
  }

  hasWork(commands: readonly Command[], bucket: Bucket): boolean {
    const { state, shardKeys } = this.deployment;
    const mayJoin = state.doubts.all.some(({ level }) => level >= DoubtLevel.misplaced);
    return commands.some((command) => {
      if (this.unshared.has(command) || (mayJoin && !command.spec.runsScript)) return true;
      const run = this.runs.get(command);
      if (run === undefined) return false;
      return (
        run.rulesVersion !== shardKeys.version ||
        (mayJoin && run.plan.wholeGroups.length > 0) ||
        this.unrecordedRules(run).length > 0 ||
        this.usesOf(run, bucket).some((use) => this.timeLeft(use) <= RECORD_MS / 2)
      );
    });
  }

  beforeRun(commands: readonly Command[], bucket: Bucket): Promise<void> | undefined {
    const waits: (Promise<void> | undefined)[] = [];
    for (const command of commands) {
      const analysis = this.unshared.get(command);
      if (analysis !== undefined) this.catalog.share(analysis);
      // The patterns of SORT name keys of the sorted key's group.
      if (command.spec.name.startsWith('sort')) waits.push(this.options.joinGroups(patternsOf(command)));
      const planned = this.runs.get(command);
      if (planned !== undefined && planned.rulesVersion !== this.deployment.shardKeys.version)
        this.plan(command, planned.analysis, planned.table);
      const run = this.runs.get(command);
      if (run === undefined) continue;
      this.noteNeededRules(run);
      waits.push(
        this.options.joinGroups(run.plan.wholeGroups),
        ...this.usesOf(run, bucket).map((use) => this.record(use)),
      );
    }
    return waits.some(Boolean) ? Promise.all(waits).then(() => {}, refuse) : undefined;
  }

  async scriptLoaded(body: Buffer, table: CommandTable): Promise<void> {
    await atMost(ANNOUNCE_TIMEOUT_MS, this.catalog.add(body, table));
  }

  async functionsChanged(): Promise<void> {
    await atMost(
      ANNOUNCE_TIMEOUT_MS,
      this.deployment.state
        .update((state) => ({ ...state, functionsId: newId() }))
        .then(() => this.announce()),
    );
  }

  /** Adds keys to the script records after they were found in this bucket with a missing or wrong location. */
  noteFoundKeys(bucket: Bucket, keys: readonly string[]): Promise<void> {
    const { state, shardKeys } = this.deployment;
    const change = (before: State): State =>
      withFoundKeys(before, bucket.name, keys.slice(0, MAX_PENDING), shardKeys);
    const changesState = state.current !== undefined && change(state.current) !== state.current;
    return changesState
      ? this.write(`found ${bucket.name}`, change, false).catch(() => {})
      : Promise.resolve();
  }

  close(): void {
    this.mover.stop();
  }

  private plan(command: Command, analysis: Analysis, table: CommandTable): void {
    if (!this.catalog.isShared(analysis)) this.unshared.set(command, analysis);
    if (analysis.templates.length === 0) return;
    const { frame } = command;
    const KEYS = keysOf(command).map((key) => key.toString('latin1'));
    const argument = (index: number, maxBytes: number): string | null | undefined => {
      const at = 3 + KEYS.length + index;
      if (index < 0 || at >= frame.count) return undefined;
      return frame.argEnd(at) - frame.argStart(at) > maxBytes ? null : frame.text(at);
    };
    const count = frame.count - 3 - KEYS.length;
    const plan = planKeys(analysis.templates, { KEYS, count, argument }, this.deployment.shardKeys, table);
    this.runs.set(command, {
      analysis,
      table,
      declared: KEYS,
      plan,
      rulesVersion: this.deployment.shardKeys.version,
    });
  }

  private usesOf({ analysis, declared, plan }: Run, { name: bucket }: Bucket): UndeclaredKeyUse[] {
    const { shardKeys } = this.deployment;
    const script = analysis.name;
    const uses = plan.built.map(({ pattern: key, creates, suspected }): UndeclaredKeyUse => {
      const reach = key.startsWith(WILDCARD) ? 'any' : 'prefix';
      return { reach, bucket, script, declared, key, creates, suspected, pinned: !suspected };
    });
    const own = new Set(
      [...declared, ...plan.routed.slice(0, declared.length === 0 ? 1 : 0)].map((key) =>
        shardKeys.ofText(key),
      ),
    );
    const key = plan.routed.find((it) => !own.has(shardKeys.ofText(it)));
    if (key === undefined) return uses;
    const pinned = !this.options.colocates;
    return [
      ...uses,
      { reach: 'named', bucket: '', script, declared, key, creates: false, suspected: false, pinned },
    ];
  }

  private unrecordedRules({ plan: { wholeGroups } }: Run): PrefixRule[] {
    const { shardKeys, state } = this.deployment;
    if (wholeGroups.length === 0) return [];
    return shardKeys.prefixes.filter(
      (rule) => !isNeeded(state.current, rule) && wholeGroups.some((key) => rule.matches(key)),
    );
  }

  /**
   * Records that the script depends on a keep-together rule, so that an operator does not remove the rule by mistake.
   */
  private noteNeededRules(run: Run): void {
    const { analysis } = run;
    for (const rule of this.unrecordedRules(run)) {
      const change = (before: State): State =>
        isNeeded(before, rule) || !before.prefixes.includes(rule.text)
          ? before
          : { ...before, neededPrefixes: [...before.neededPrefixes, [rule.text, analysis.name]] };
      this.write(`rule ${rule.text}`, change, false).catch(() => {});
    }
  }

  /** Returns the milliseconds for which the record that covers this use is still valid. */
  private timeLeft(use: UndeclaredKeyUse): number {
    const { state } = this.deployment;
    const known = state.current?.scripts.find((it) => it.scanned !== 'finally' && covers(it, use));
    return (known?.until ?? 0) - state.now;
  }

  /** Stores or renews the record for a use. Returns a promise if the script must wait for the write. */
  private record(use: UndeclaredKeyUse): Promise<void> | undefined {
    const { state } = this.deployment;
    const timeLeft = this.timeLeft(use);
    if (timeLeft > RECORD_MS / 2) return undefined;
    // The script need not wait while the locator evicts, because every key is then searched for in every bucket.
    const mustWait = use.creates && timeLeft < RECORD_MS / 10 && state.current?.phase !== 'evicting';
    if (!mustWait && this.pending.size >= MAX_PENDING) return undefined;
    const rulesAt = state.current?.rulesAt;
    // A rule that has been added meanwhile may have joined these keys.
    const change = (before: State): State =>
      before.rulesAt === rulesAt ? withUse(before, use, Math.round(state.now + RECORD_MS)) : before;
    const written = this.write(
      `${use.reach} ${use.bucket} ${use.script}`,
      change,
      mustWait && use.reach === 'prefix',
    );
    if (mustWait) return written;
    written.catch(() => {});
    return undefined;
  }

  /**
   * Writes a change to the state. If a change with the same ID is being written, the new change is dropped,
   * and its caller checks again afterwards.
   */
  private write(id: string, change: (state: State) => State, isAnnounced: boolean): Promise<void> {
    let written = this.pending.get(id);
    if (written === undefined) {
      written = this.deployment.state
        .update(change)
        .then(() => (isAnnounced ? this.announce() : undefined))
        .finally(() => this.pending.delete(id));
      this.pending.set(id, written);
    }
    return written;
  }

  /**
   * Waits until every proxy has read the state, and so has dropped the cached locations that the state puts in doubt.
   */
  private async announce(): Promise<void> {
    const { mover } = this;
    this.lastAnnounced = this.lastAnnounced.then(() =>
      mover.withRetries(() => mover.awaitProxies()).catch(() => {}),
    );
    await atMost(ANNOUNCE_TIMEOUT_MS, this.lastAnnounced);
  }
}

const isNeeded = (state: State | undefined, rule: PrefixRule): boolean =>
  state?.neededPrefixes.some(([text]) => text === rule.text) ?? true;

const patternsOf = ({ frame }: Command): string[] =>
  frame
    .args(2)
    .map((arg) => arg.toString('latin1'))
    .filter((arg) => arg.includes(WILDCARD));

function refuse(problem: unknown): never {
  throw problem instanceof ReplyError
    ? problem
    : new ReplyError(`TRYAGAIN cannot find out which keys the script uses: ${messageOf(problem)}`);
}
