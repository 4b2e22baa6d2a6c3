import type { RequestFrame } from '../resp/request-frame.js';
import { areApart, knownHomes } from '../routing/choose.js';
import { KeyList } from '../routing/key-list.js';
import { anyMovedSince, type Keys, locateInTurns, MANY_KEYS } from '../routing/locate-in-turns.js';
import { colocate } from '../routing/retry.js';
import {
  ASK_SINGLY,
  type BeforeRun,
  type Home,
  type Homes,
  type Intent,
  type Permit,
  type Router,
} from '../routing/router.js';

type Then = (result: Homes | Error) => void;

function rethrow(problem: unknown): never {
  throw problem;
}

const NO_KEYS: readonly Buffer[] = [];

/** A command that waits for its turn, or a run of them. */
class Step {
  next: Step | undefined = undefined;
  /** Undefined while the keys are being looked up or brought together. */
  result: Homes | Error | undefined = undefined;
  /** The router's version when the oldest part of the result came. */
  version = 0;
  /** The queue's count of repeated placements when the lookup began. */
  placements = 0;
  colocations = 0;
  beforeRun: BeforeRun | undefined = undefined;
  /** Undefined when the command is known to be allowed. */
  permit: Permit | undefined = undefined;
  /** Each home gets a part of the command. */
  splits = false;
  /** For a very large command, in place of `keys`. */
  manyKeys: Keys | undefined = undefined;
  /** For a run: gives a step for each of its commands. */
  divide: (() => Step[]) | undefined = undefined;

  constructor(
    readonly keys: readonly Buffer[],
    readonly intent: Intent,
    /** Its keys are to be brought into one home. */
    public together: boolean,
    readonly run: Then,
  ) {}
}

/**
 * Sends one client's commands on in the order in which they came. A command that must ask the locator holds up
 * those after it, but their own lookups start at once and share its round trip.
 *
 * Redis must allow a command before its keys are placed or moved, and before it is split among several homes.
 */
export class DispatchQueue {
  private head: Step | undefined = undefined;
  private tail: Step | undefined = undefined;
  private advancing = false;
  /** A command that is looked up again may place a key that those behind it were told has no location. */
  private placements = 0;
  /** Set while a lookup is put off or takes turns. Later ones follow it, so that keys are placed in order. */
  private lastLookup: Promise<void> | undefined = undefined;

  /** `onFault` is told of an exception, which must not reach the lookups that this client shares with others. */
  constructor(
    private readonly router: Router,
    private readonly onFault: (problem: unknown) => void = rethrow,
    private readonly keyList: KeyList = new KeyList(),
  ) {}

  get isEmpty(): boolean {
    return this.head === undefined;
  }

  inOrder(run: () => void): void {
    if (this.head === undefined) run();
    else this.add(new Step(NO_KEYS, 'read', false, run));
  }

  /** Finds the homes of the arguments at `indexes`, and calls `then` in its turn. */
  routeEach(
    frame: RequestFrame,
    indexes: readonly number[],
    intent: Intent,
    then: Then,
    permit?: Permit,
  ): void {
    const slice = (from: number, to: number): Buffer[] => indexes.slice(from, to).map((i) => frame.arg(i));
    const isLarge = indexes.length > MANY_KEYS;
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
   * For commands in a row that have one key each. They are looked up as one, which takes a tenth off the cost of a
   * miss. `known` is what `Router.find` has just said of the keys. A command that needs a `permit` must come alone.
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

  /** Likewise for keys that are needed in one home. They are brought there first, if the router does that. */
  routeTogether(
    keys: readonly Buffer[],
    intent: Intent,
    then: Then,
    beforeRun?: BeforeRun,
    permit?: Permit,
  ): void {
    const step = new Step(keys, intent, keys.length > 1 && this.router.colocate !== undefined, then);
    step.beforeRun = beforeRun;
    step.permit = permit;
    if (keys.length > MANY_KEYS) step.manyKeys = keys;
    this.add(step);
  }

  private add(step: Step, known?: Homes): void {
    if (this.tail === undefined) this.head = step;
    else this.tail.next = step;
    this.tail = step;
    this.find(step, known);
  }

  private find(step: Step, given?: Homes): void {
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

  /** Resolves when a later lookup cannot overtake this one. */
  private async lookUpAfter(
    earlier: Promise<void> | undefined,
    check: Promise<void> | undefined,
    step: Step,
  ): Promise<void> {
    await earlier;
    const refusal = await check?.catch((problem: Error) => problem);
    step.placements = this.placements;
    if (refusal !== undefined) this.found(step, refusal);
    else if (step.manyKeys === undefined) this.lookUp(step, knownHomes(this.router, step.keys));
    else await locateInTurns(this.router, step.manyKeys, step.intent, (result) => this.found(step, result));
  }

  private lookUp(step: Step, known: Homes): void {
    const { router } = this;
    step.placements = this.placements;
    const separable = step.divide !== undefined;
    const missing = step.keys.filter((_, i) => known[i] === undefined);
    if (missing.length === 0) {
      this.found(step, known);
    } else if (missing.length === known.length || step.intent === 'together') {
      router.locate(step.keys, step.intent, (result) => this.found(step, result), separable);
    } else {
      const { version } = this;
      router.locate(
        missing,
        step.intent,
        (result) => {
          let next = 0;
          this.found(
            step,
            result instanceof Error ? result : known.map((home) => home ?? result[next++]),
            version,
          );
        },
        separable,
      );
    }
  }

  private get version(): number {
    return this.router.moves?.version ?? 0;
  }

  private findAgain(step: Step): void {
    if (step.intent !== 'read') this.placements++;
    this.find(step);
  }

  private found(step: Step, result: Homes | Error, version: number = this.version): void {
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

  private advance(): void {
    for (let step = this.head; step?.result !== undefined; step = this.head) {
      const { result } = step;
      if (this.isStale(step)) {
        // All at once, so that they share a round trip and keep their order at the locator.
        for (let later: Step | undefined = step; later !== undefined; later = later.next) {
          if (this.isStale(later)) this.findAgain(later);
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

  /** Otherwise starts what must be done before the step can run. */
  private isReady(step: Step, result: Homes | Error): boolean {
    if (
      result instanceof Error ||
      (step.permit === undefined && !step.together && step.beforeRun === undefined)
    )
      return true;
    let work: Promise<void> | undefined;
    if (!areApart(result)) {
      work = step.beforeRun?.(result.find((home) => home !== undefined));
    } else if (step.together) {
      work = step.permit?.check(true) ?? this.bringTogether(step);
    } else if (step.splits) {
      const check = step.permit?.check();
      if (check === undefined) return true;
      const { version } = step;
      step.result = undefined;
      check.then(
        () => this.found(step, result, version),
        (problem: Error) => this.found(step, problem),
      );
      return false;
    }
    if (work !== undefined) this.findAfter(work, step);
    return work === undefined;
  }

  private async bringTogether(step: Step): Promise<void> {
    step.together = await colocate(this.router, step.keys, ++step.colocations);
  }

  private findAfter(work: Promise<void>, step: Step): void {
    step.result = undefined;
    work
      .then(
        () => this.findAgain(step),
        (problem: Error) => this.found(step, problem),
      )
      .catch(this.onFault);
  }

  private divideHead(steps: readonly Step[], problem: Error): void {
    const rest = this.head?.next;
    for (const [i, step] of steps.entries()) step.next = steps[i + 1] ?? rest;
    this.head = steps[0];
    if (rest === undefined) this.tail = steps.at(-1);
    for (const step of steps) {
      if (problem === ASK_SINGLY) {
        this.findAgain(step);
      } else {
        // The locator has failed, which the keys that are cached can do without.
        const known = knownHomes(this.router, step.keys);
        this.found(step, known.includes(undefined) ? problem : known);
      }
    }
  }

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
