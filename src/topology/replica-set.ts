import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from 'pino';
import type { ServerAccess } from '../common/access.js';
import { formatAddress } from '../common/address.js';
import { messageOf } from '../common/errors.js';
import { infoField } from '../common/info.js';
import { atMost } from '../common/wait.js';
import type { MasterClient } from './master-client.js';
import { Replica } from './replica.js';
import { parseReplication } from './replication-info.js';

const POLL_MS = 200;
const MASTER_TIMEOUT_MS = 500;
/** The delay before the first check, which lets replicas reach the offset just read from the master. */
const FIRST_CHECK_MS = 10;

export interface ReplicaSetOptions {
  readonly access: ServerAccess;
  readonly clustered?: boolean | undefined;
  readonly maxLagMs: number;
  readonly log: Logger;
}

/** The master's replication offset at one time. */
interface Sample {
  readonly at: number;
  readonly replicationId: string | undefined;
  readonly offset: number;
}

/** Tracks which replicas of a bucket can serve reads: those with all that the master had `maxLagMs` ago. */
export class ReplicaSet {
  /** Resolves after the first check. */
  readonly checked: Promise<void>;
  private readonly replicas = new Map<string, Replica>();
  private connected: Replica[] = [];
  private samples: Sample[] = [];
  private timer: NodeJS.Timeout | undefined;
  private closed = false;

  constructor(
    private readonly master: MasterClient,
    private readonly options: ReplicaSetOptions,
  ) {
    this.checked = this.poll(FIRST_CHECK_MS);
  }

  /** Picks an available replica. A client keeps the same replica for as long as it stays available. */
  pick(client: number): Replica | undefined {
    const { connected } = this;
    for (let i = 0; i < connected.length; i++) {
      const replica = connected[(client + i) % connected.length];
      if (replica?.available) return replica;
    }
    return undefined;
  }

  close(): void {
    this.closed = true;
    clearTimeout(this.timer);
    for (const replica of this.replicas.values()) replica.close();
  }

  private async poll(headStartMs = 0): Promise<void> {
    const startedAt = performance.now();
    if (this.master.bucket.available) await atMost(MASTER_TIMEOUT_MS, this.askMaster());
    const since = startedAt - this.options.maxLagMs;
    this.samples = this.samples.filter(({ at }) => at >= since);
    if (headStartMs > 0) await sleep(headStartMs);
    if (!this.closed) await Promise.all(this.connected.map((replica) => this.check(replica)));
    if (this.closed) this.close();
    else
      this.timer = setTimeout(
        () => void this.poll(),
        Math.min(POLL_MS, Math.max(this.options.maxLagMs / 2, FIRST_CHECK_MS)),
      );
  }

  private async askMaster(): Promise<void> {
    const { access, clustered = false } = this.options;
    const at = performance.now();
    const info = await this.master.runOnce((redis) => redis.info('replication'));
    this.samples.push({
      at,
      replicationId: infoField(info, 'master_replid'),
      offset: Number(infoField(info, 'master_repl_offset')),
    });

    const connected = parseReplication(info)
      .replicas.filter(({ online }) => online)
      .map(({ address }) => {
        const replica = this.replicas.get(formatAddress(address)) ?? new Replica(address, access, clustered);
        this.replicas.set(replica.name, replica);
        return replica;
      });
    for (const replica of this.connected) if (!connected.includes(replica)) replica.close();
    this.connected = connected;
  }

  private async check(replica: Replica): Promise<void> {
    const problem = await replica.report().then((info) => this.problemIn(info), messageOf);
    const fields = { bucket: this.master.bucket.name, replica: replica.name, problem };
    if (problem === undefined && !replica.available) this.options.log.info(fields, 'reading from a replica');
    if (problem !== undefined && replica.available)
      this.options.log.warn(fields, 'no longer reading from a replica');
    replica.setProblem(problem);
  }

  private problemIn(info: string): string | undefined {
    if (infoField(info, 'role') !== 'slave') return 'it is not a replica';
    if (infoField(info, 'master_sync_in_progress') === '1') return 'it is syncing';
    if (infoField(info, 'master_link_status') !== 'up') return 'it has lost its master';
    const [replicationId, offset] = [
      infoField(info, 'master_replid'),
      Number(infoField(info, 'slave_repl_offset')),
    ];
    const isRecent = this.samples.some(
      (sample) => sample.replicationId === replicationId && sample.offset <= offset,
    );
    return isRecent ? undefined : `it is more than ${this.options.maxLagMs} ms behind`;
  }
}
