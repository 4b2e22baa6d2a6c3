import type { RequestFrame } from '../resp/request-frame.js';
import { areApart, knownHomes } from '../routing/choose.js';
import { KeyList } from '../routing/key-list.js';
import { gather } from '../routing/reach.js';
import {
  ASK_SINGLY,
  type BeforeRun,
  type Home,
  type Homes,
  type Intent,
  type Router,
} from '../routing/router.js';

type Then = (result: Homes | Error) => void;

function rethrow(problem: unknown): never {
  throw problem;
}

const NO_KEYS: readonly Buffer[] = [];

/** One list serves all clients, and keeps the size of the longest that it has been. */
const listed = new KeyList();
const LISTED_KEYS = 10_000;

/** A command that waits for its turn, or a run of them. */
class Step {
  next: Step | undefined = undefined;
  /** Undefined while the keys are being looked up or brought together. */
  result: Homes | Error | undefined = undefined;
  /** The router's version when the oldest part of the result came. */
  version = 0;
  /** The queue's count of repeated placements when the lookup began. */
  placements = 0;
  gatherings = 0;
  beforeRun: BeforeRun | undefined = undefined;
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
 */
export class DispatchQueue {
  private head: Step | undefined = undefined;
  private tail: Step | undefined = undefined;
  private advancing = false;
  /** A command that is looked up again may place a key that those behind it were told has no location. */
  private placements = 0;

  /** `onFault` is told of an exception, which must not reach the lookups that this client shares with others. */
  constructor(
    private readonly router: Router,
    private readonly onFault: (problem: unknown) => void = rethrow,
  ) {}

  get isEmpty(): boolean {
    return this.head === undefined;
  }

  inOrder(run: () => void): void {
    if (this.head === undefined) run();
    else this.add(new Step(NO_KEYS, 'read', false, run));
  }

  /** Finds the homes of the arguments at `indexes`, and calls `then` in its turn. */
  routeEach(frame: RequestFrame, indexes: readonly number[], intent: Intent, then: Then): void {
    let known: Homes | undefined;
    if (indexes.length <= LISTED_KEYS) {
      listed.buffer = frame.buffer;
      for (const i of indexes) listed.add(frame.argStart(i), frame.argEnd(i));
      listed.find(this.router);
      known = listed.homes.slice(0, indexes.length);
      listed.clear();
      if (this.head === undefined && !known.includes(undefined)) {
        then(known);
        return;
      }
    }
    const keys = indexes.map((i) => frame.arg(i));
    this.add(new Step(keys, intent, false, then), known);
  }

  /**
   * For commands in a row that have one key each. They are looked up as one, which takes a tenth off the cost of a
   * miss. `known` is what `Router.find` has just said of the keys.
   */
  routeRun(
    keys: readonly Buffer[],
    intent: 'read' | 'place',
    known: Homes,
    then: (index: number, result: Home | undefined | Error) => void,
  ): void {
    const stepFor = (own: readonly Buffer[], first: number): Step =>
      new Step(own, intent, false, (result) => {
        for (let i = 0; i < own.length; i++) then(first + i, result instanceof Error ? result : result[i]);
      });
    const step = stepFor(keys, 0);
    if (keys.length > 1) step.divide = () => keys.map((key, i) => stepFor([key], i));
    this.add(step, known);
  }

  /** Likewise for keys that are needed in one home. They are brought there first, if the router does that. */
  routeTogether(keys: readonly Buffer[], intent: Intent, then: Then, beforeRun?: BeforeRun): void {
    const step = new Step(keys, intent, keys.length > 1 && this.router.gather !== undefined, then);
    step.beforeRun = beforeRun;
    this.add(step);
  }

  private add(step: Step, known?: Homes): void {
    if (this.tail === undefined) this.head = step;
    else this.tail.next = step;
    this.tail = step;
    this.find(step, known);
  }

  private find(step: Step, known: Homes = knownHomes(this.router, step.keys)): void {
    const { router } = this;
    step.result = undefined;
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
    const { router } = this;
    for (let step = this.head; step?.result !== undefined; step = this.head) {
      const { result } = step;
      if (this.isStale(step)) {
        // All at once, so that they share a round trip and keep their order at the locator.
        for (let later: Step | undefined = step; later !== undefined; later = later.next) {
          if (this.isStale(later)) this.findAgain(later);
        }
      } else if (step.divide !== undefined && result instanceof Error) {
        this.divideHead(step.divide(), result);
      } else if (step.together && !(result instanceof Error) && areApart(result)) {
        const apart = step;
        const gathering = gather(router, apart.keys, ++apart.gatherings).then((isAllowed) => {
          apart.together = isAllowed;
        });
        this.findAfter(gathering, apart);
      } else if (step.beforeRun === undefined || this.isPrepared(step, result)) {
        this.head = step.next;
        if (this.head === undefined) this.tail = undefined;
        step.run(result);
      }
    }
  }

  private isPrepared(step: Step, result: Homes | Error): boolean {
    if (result instanceof Error || areApart(result)) return true;
    const preparation = step.beforeRun?.(result.find((home) => home !== undefined));
    if (preparation !== undefined) this.findAfter(preparation, step);
    return preparation === undefined;
  }

  private findAfter(work: Promise<void>, step: Step): void {
    step.result = undefined;
    work.then(
      () => this.findAgain(step),
      (problem: Error) => this.found(step, problem),
    );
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

  private isStale({ result, version, placements, keys, intent }: Step): boolean {
    if (result === undefined) return false;
    if (
      intent === 'read' &&
      placements !== this.placements &&
      !(result instanceof Error) &&
      result.includes(undefined)
    )
      return true;
    return this.router.moves?.movedSince(version, keys) === true;
  }
}
