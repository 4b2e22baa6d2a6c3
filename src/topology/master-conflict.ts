import type { Address } from '../common/address.js';
import type { NodeRelation } from './node-relation.js';

/** How often the two nodes are asked during a conflict. */
const POLL_MS = 500;
/** How long the master in use must be gone before a possibly stale node replaces it. */
const GONE_MS = 3000;

export interface MasterConflictOptions {
  readonly candidate: Address;
  /** Whether the Sentinels that name the candidate may just be behind. If so, they get time to catch up first. */
  readonly mayBeBehind: boolean;
  readonly ask: () => Promise<NodeRelation>;
  readonly onAnswer: () => void;
}

/** Polls the master in use and a candidate, while Sentinels name that candidate without a newer epoch. */
export class MasterConflict {
  /** Undefined until the nodes have been asked. */
  relation: NodeRelation | undefined;

  private onlyMasterSince = 0;
  private askedAt = 0;
  private timer: NodeJS.Timeout;
  private ended = false;

  constructor(readonly options: MasterConflictOptions) {
    this.timer = setTimeout(() => void this.ask(), options.mayBeBehind ? GONE_MS : 0);
  }

  get isMasterGone(): boolean {
    return this.relation === 'only master' && this.askedAt - this.onlyMasterSince >= GONE_MS;
  }

  end(): void {
    this.ended = true;
    clearTimeout(this.timer);
  }

  private async ask(): Promise<void> {
    const askedAt = performance.now();
    const relation = await this.options.ask();
    if (this.ended) return;
    // The time counts from the answer, so that a pause of this process is not mistaken for the node's silence.
    if (this.relation !== 'only master') this.onlyMasterSince = performance.now();
    this.askedAt = askedAt;
    this.relation = relation;
    this.timer = setTimeout(() => void this.ask(), POLL_MS);
    this.options.onAnswer();
  }
}
