import type { RequestFrame } from '../resp/request-frame.js';
import type { Homes, Intent, Router } from '../routing/router.js';

interface Step {
  run: (() => void) | undefined;
  next: Step | undefined;
}

/**
 * Sends one client's commands on in the order in which they came. A command that must ask the locator holds up
 * those after it, but their own lookups start at once and share its round trip.
 */
export class DispatchQueue {
  private head: Step | undefined = undefined;
  private tail: Step | undefined = undefined;

  constructor(private readonly router: Router) {}

  get isEmpty(): boolean {
    return this.head === undefined;
  }

  inOrder(run: () => void): void {
    if (this.head === undefined) run();
    else this.add().run = run;
  }

  /** Finds the buckets of the arguments at `indexes`, and calls `then` in its turn. */
  route(
    frame: RequestFrame,
    indexes: readonly number[],
    intent: Intent,
    then: (result: Homes | Error) => void,
  ): void {
    const known = indexes.map((i) => this.router.find(frame.buffer, frame.argStart(i), frame.argEnd(i)));
    if (known.includes(undefined))
      this.lookUp(
        indexes.map((i) => frame.arg(i)),
        intent,
        then,
      );
    else this.inOrder(() => then(known));
  }

  /** Likewise for keys from several commands. */
  routeKeys(keys: readonly Buffer[], intent: Intent, then: (result: Homes | Error) => void): void {
    const known = keys.map((key) => this.router.find(key, 0, key.length));
    if (known.includes(undefined)) this.lookUp(keys, intent, then);
    else this.inOrder(() => then(known));
  }

  private lookUp(keys: readonly Buffer[], intent: Intent, then: (result: Homes | Error) => void): void {
    const step = this.add();
    this.router.locate(keys, intent, (result) => {
      step.run = () => then(result);
      this.advance();
    });
  }

  private add(): Step {
    const step: Step = { run: undefined, next: undefined };
    if (this.tail === undefined) this.head = step;
    else this.tail.next = step;
    this.tail = step;
    return step;
  }

  private advance(): void {
    for (let step = this.head; step?.run !== undefined; step = this.head) {
      this.head = step.next;
      if (this.head === undefined) this.tail = undefined;
      step.run();
    }
  }
}
