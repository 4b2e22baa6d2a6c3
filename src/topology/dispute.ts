import type { Address } from '../common/address.js';
import type { Succession } from './succession.js';

/** How often the nodes are asked while a dispute lasts. */
const ASK_MS = 500;
/** The master in use must be gone for this long before one that may be stale replaces it. */
const GONE_MS = 3000;

export interface DisputeOptions {
  readonly candidate: Address;
  /** The Sentinels that name the candidate may only be behind, so they get time to catch up before the nodes are asked. */
  readonly mayPass: boolean;
  readonly ask: () => Promise<Succession>;
  readonly onAnswer: () => void;
}

/** Sentinels name another master than the one in use, with no newer epoch to show for it. Keeps asking both nodes. */
export class Dispute {
  /** Undefined until the nodes have been asked. */
  succession: Succession | undefined;

  private onlyMasterSince = 0;
  private askedAt = 0;
  private timer: NodeJS.Timeout;
  private ended = false;

  constructor(readonly options: DisputeOptions) {
    this.timer = setTimeout(() => void this.ask(), options.mayPass ? GONE_MS : 0);
  }

  get isMasterGone(): boolean {
    return this.succession === 'only master' && this.askedAt - this.onlyMasterSince >= GONE_MS;
  }

  end(): void {
    this.ended = true;
    clearTimeout(this.timer);
  }

  private async ask(): Promise<void> {
    const askedAt = performance.now();
    const succession = await this.options.ask();
    if (this.ended) return;
    // Counted from the answer, so that a pause of this process during the question is not taken for the node's silence.
    if (this.succession !== 'only master') this.onlyMasterSince = performance.now();
    this.askedAt = askedAt;
    this.succession = succession;
    this.timer = setTimeout(() => void this.ask(), ASK_MS);
    this.options.onAnswer();
  }
}
