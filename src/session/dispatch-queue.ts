import type { RequestFrame } from '../resp/request-frame.js';
import { areApart, knownHomes } from '../routing/choose.js';
import { KeyList } from '../routing/key-list.js';
import { anyMovedSince, type Keys, locateInSlices, MAX_UNSLICED_KEYS } from '../routing/locate-in-slices.js';
import { colocate } from '../routing/retry.js';
import {
  type BeforeRun,
  type Home,
  type Homes,
  type Intent,
  LOOK_UP_SEPARATELY,
  type Permit,
  type Router,
} from '../routing/router.js';

type OnRouted = (result: Homes | Error) => void;

function rethrow(problem: unknown): never {
  throw problem;
}

const NO_KEYS: readonly Buffer[] = [];

/** One entry of the queue: a command, or a batch of single-key commands, that waits to be sent. */
class Step {
  next: Step | undefined = undefined;
  /** The homes of the keys. Undefined while the keys are being looked up or moved into one bucket. */
  result: Homes | Error | undefined = undefined;
  /** `MoveGuard.version` at the time when the oldest part of the result arrived. */
  version = 0;
  /** The value of `DispatchQueue.placements` when the lookup began. */
  placements = 0;
  colocations = 0;
  beforeRun: BeforeRun | undefined = undefined;
  /** Checks the user's rights. Undefined when the command is known to be allowed. */
  permit: Permit | undefined = undefined;
  /** Whether the command is split, as MGET is, so that each home gets a part. */
  splits = false;
  /** Replaces `keys` for a command with more than MAX_UNSLICED_KEYS keys. */
  manyKeys: Keys | undefined = undefined;
  /** Returns a separate step for each command. Only a batch has this function. */
  divide: (() => Step[]) | undefined = undefined;

  constructor(
    readonly keys: readonly Buffer[],
    readonly intent: Intent,
    /** Whether the keys must be moved into one home before the command runs. */
    public needsOneHome: boolean,
    readonly run: OnRouted,
  ) {}
}

/**
 * Routes one client's commands, and sends them in the order in which they arrived. A command that must ask
 * the locator delays the commands after it, but their lookups start at once and share its round trip,
 * unless they must wait for a check of rights.
 *
 * Redis must allow a command before its keys are placed or moved, and before it is split among several homes.
 */
export class DispatchQueue {
  private head: Step | undefined = undefined;
  private tail: Step | undefined = undefined;
  private advancing = false;
  /**
   * Counts the repeated lookups that may place a key. After such a lookup, a read further back in the queue
   * can no longer rely on having found no location.
   */
  private placements = 0;
  /**
   * The last lookup that is postponed, or spread over several event-loop turns. Later lookups wait for it, so
   * that keys are placed in order.
   */
  private lastLookup: Promise<void> | undefined = undefined;

  /** `onFault` receives any exception. Lookups are shared with other clients, so none may be thrown into a lookup. */
  constructor(
    private readonly router: Router,
    private readonly onFault: (problem: unknown) => void = rethrow,
    private readonly keyList: KeyList = new KeyList(),
  ) {}

  get isEmpty(): boolean {
    return this.head === undefined;
  }

  /** Calls `run` once every earlier command has been sent. */
  inOrder(run: () => void): void {
    if (this.head === undefined) run();
    else this.add(new Step(NO_KEYS, 'read', false, run));
  }

  /** Finds the home of each key at `indexes`, and calls `then` once every earlier command has been sent. */
  routeEach(
    frame: RequestFrame,
    indexes: readonly number[],
    intent: Intent,
    then: OnRouted,
    permit?: Permit,
  ): void {
    const slice = (from: number, to: number): Buffer[] => indexes.slice(from, to).map((i) => frame.arg(i));
    const isLarge = indexes.length > MAX_UNSLICED_KEYS;
    let known: Homes | undefined;
    if (!isLarge) {
      const { keyList } = this;
      keyList.buffer = frame.buffer;
      for (const i of indexes) keyList.add(frame.argStart(i), frame.argEnd(i));
      keyList.find(this.router);
      known = keyList.homes.slice(0, indexes.length);
      keyList.clear();
      const isAllowed = !areApart(known) || permit?.check() === undefined;
      if (isAllowed && this.head === undefined && !known.includes(undefined)) {
        then(known);
        return;
      }
    }
    const step = new Step(isLarge ? NO_KEYS : slice(0, indexes.length), intent, false, then);
    step.splits = true;
    step.permit = permit;
    if (isLarge) step.manyKeys = { length: indexes.length, slice };
    this.add(step, known);
  }

  /**
   * Routes consecutive commands that have one key each. They share one lookup, which takes a tenth off the
   * cost of a cache miss. `known` is what `Router.find` has just returned for the keys. A command that needs
   * a `permit` must be alone in its batch.
   */
  routeBatch(
    keys: readonly Buffer[],
    intent: 'read' | 'place',
    known: Homes,
    then: (index: number, result: Home | undefined | Error) => void,
    permit?: Permit,
  ): void {
    const stepFor = (own: readonly Buffer[], first: number): Step =>
      new Step(own, intent, false, (result) => {
        for (let i = 0; i < own.length; i++) then(first + i, result instanceof Error ? result : result[i]);
      });
    const step = stepFor(keys, 0);
    step.permit = permit;
    if (keys.length > 1) step.divide = () => keys.map((key, i) => stepFor([key], i));
    this.add(step, known);
  }

  /**
   * Routes a command that needs all its keys in one home, and calls `then` once every earlier command has
   * been sent. Keys in different buckets are first moved into one, if the router can move keys.
   */
  routeTogether(
    keys: readonly Buffer[],
    intent: Intent,
    then: OnRouted,
    beforeRun?: BeforeRun,
    permit?: Permit,
  ): void {
    const step = new Step(keys, intent, keys.length > 1 && this.router.colocate !== undefined, then);
    step.beforeRun = beforeRun;
    step.permit = permit;
    if (keys.length > MAX_UNSLICED_KEYS) step.manyKeys = keys;
    this.add(step);
  }

  private add(step: Step, known?: Homes): void {
    if (this.tail === undefined) this.head = step;
    else this.tail.next = step;
    this.tail = step;
    this.startLookup(step, known);
  }

  /** Starts the step's lookup, at once if possible, or else after the rights check and postponed lookups. */
  private startLookup(step: Step, given?: Homes): void {
    const { manyKeys, intent, permit } = step;
    const known = manyKeys === undefined ? (given ?? knownHomes(this.router, step.keys)) : undefined;
    step.result = undefined;
    const isKnown = known !== undefined && !known.includes(undefined);
    const check = isKnown || intent === 'read' ? undefined : permit?.check();
    if (isKnown || (known !== undefined && check === undefined && this.lastLookup === undefined)) {
      this.lookUp(step, known);
      return;
    }
    const lookup: Promise<void> = this.lookUpAfter(this.lastLookup, check, step)
      .catch(this.onFault)
      .finally(() => {
        if (this.lastLookup === lookup) this.lastLookup = undefined;
      });
    this.lastLookup = lookup;
  }

  /** Looks the keys up after `earlier` and `check`. Resolves when a later lookup can no longer overtake this lookup. */
  private async lookUpAfter(
    earlier: Promise<void> | undefined,
    check: Promise<void> | undefined,
    step: Step,
  ): Promise<void> {
    await earlier;
    const refusal = await check?.catch((problem: Error) => problem);
    step.placements = this.placements;
    if (refusal !== undefined) this.setResult(step, refusal);
    else if (step.manyKeys === undefined) this.lookUp(step, knownHomes(this.router, step.keys));
    else
      await locateInSlices(this.router, step.manyKeys, step.intent, (result) => this.setResult(step, result));
  }

  /** Asks the router for the homes that `known` lacks. */
  private lookUp(step: Step, known: Homes): void {
    const { router } = this;
    step.placements = this.placements;
    const fromSeveralCommands = step.divide !== undefined;
    const missing = step.keys.filter((_, i) => known[i] === undefined);
    if (missing.length === 0) {
      this.setResult(step, known);
    } else if (missing.length === known.length || step.intent === 'together') {
      router.locate(step.keys, step.intent, (result) => this.setResult(step, result), fromSeveralCommands);
    } else {
      const { version } = this;
      router.locate(
        missing,
        step.intent,
        (result) => {
          let next = 0;
          this.setResult(
            step,
            result instanceof Error ? result : known.map((home) => home ?? result[next++]),
            version,
          );
        },
        fromSeveralCommands,
      );
    }
  }

  private get version(): number {
    return this.router.moves?.version ?? 0;
  }

  private repeatLookup(step: Step): void {
    if (step.intent !== 'read') this.placements++;
    this.startLookup(step);
  }

  private setResult(step: Step, result: Homes | Error, version: number = this.version): void {
    step.result = result;
    step.version = version;
    if (step !== this.head || this.advancing) return;
    this.advancing = true;
    try {
      this.advance();
    } catch (problem) {
      this.onFault(problem);
    } finally {
      this.advancing = false;
    }
  }

  /** Runs steps from the head of the queue, until it reaches a step that has no result yet. */
  private advance(): void {
    for (let step = this.head; step?.result !== undefined; step = this.head) {
      const { result } = step;
      if (this.isStale(step)) {
        // Repeat all stale lookups now, so that they share a round trip and keep their order at the locator.
        for (let later: Step | undefined = step; later !== undefined; later = later.next) {
          if (this.isStale(later)) this.repeatLookup(later);
        }
      } else if (step.divide !== undefined && result instanceof Error) {
        this.divideHead(step.divide(), result);
      } else if (this.isReady(step, result)) {
        this.head = step.next;
        if (this.head === undefined) this.tail = undefined;
        step.run(result);
      }
    }
  }

  /** Returns whether the step can run now. If not, starts the rights check, move or preparation that it needs. */
  private isReady(step: Step, result: Homes | Error): boolean {
    if (
      result instanceof Error ||
      (step.permit === undefined && !step.needsOneHome && step.beforeRun === undefined)
    )
      return true;
    let work: Promise<void> | undefined;
    if (!areApart(result)) {
      work = step.beforeRun?.(result.find((home) => home !== undefined));
    } else if (step.needsOneHome) {
      work = step.permit?.check(true) ?? this.colocateKeys(step);
    } else if (step.splits) {
      const check = step.permit?.check();
      if (check === undefined) return true;
      const { version } = step;
      step.result = undefined;
      check.then(
        () => this.setResult(step, result, version),
        (problem: Error) => this.setResult(step, problem),
      );
      return false;
    }
    if (work !== undefined) this.repeatLookupAfter(work, step);
    return work === undefined;
  }

  private async colocateKeys(step: Step): Promise<void> {
    step.needsOneHome = await colocate(this.router, step.keys, ++step.colocations);
  }

  private repeatLookupAfter(work: Promise<void>, step: Step): void {
    step.result = undefined;
    work
      .then(
        () => this.repeatLookup(step),
        (problem: Error) => this.setResult(step, problem),
      )
      .catch(this.onFault);
  }

  /** Replaces a batch whose lookup failed by one step for each of its commands. */
  private divideHead(steps: readonly Step[], problem: Error): void {
    const rest = this.head?.next;
    for (const [i, step] of steps.entries()) step.next = steps[i + 1] ?? rest;
    this.head = steps[0];
    if (rest === undefined) this.tail = steps.at(-1);
    for (const step of steps) {
      if (problem === LOOK_UP_SEPARATELY) {
        this.repeatLookup(step);
      } else {
        // The lookup has failed, but a command whose location is cached can still run.
        const known = knownHomes(this.router, step.keys);
        this.setResult(step, known.includes(undefined) ? problem : known);
      }
    }
  }

  /** Returns whether a move or a placement may have made the step's result wrong. */
  private isStale({ result, version, placements, keys, manyKeys, intent }: Step): boolean {
    if (result === undefined) return false;
    if (
      intent === 'read' &&
      placements !== this.placements &&
      !(result instanceof Error) &&
      result.includes(undefined)
    )
      return true;
    return anyMovedSince(this.router, version, manyKeys ?? keys);
  }
}
