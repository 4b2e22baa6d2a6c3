import type { ServerAccess } from '../common/access.js';
import type { Address } from '../common/address.js';
import { messageOf } from '../common/errors.js';
import { infoField } from '../common/info.js';
import { atMost, coalesced } from '../common/wait.js';
import { ControlClient, isReplyError } from './control-client.js';
import { goodReplicas } from './write-hold.js';

const PROBE_MS = 250;
/** The probe interval while the node is unfit. It is short because waiting commands need a successful probe. */
const RETRY_MS = 40;
/** A node that is silent for this long gets no new commands, so that their outcome stays known if it is frozen. */
const STALL_MS = 500;
/** After this much silence the probe reconnects, because the fault may be in the connection alone. */
const RECONNECT_AFTER_MS = 5000;

export type Health = 'checking' | 'fit' | 'stalled' | 'unfit';

type Role = [role: string, offset?: unknown, replicas?: [host: string, port: string, offset: string][]];

export interface ProbeOptions {
  readonly access: ServerAccess;
  /** The client name of the probe's connection. */
  readonly clientName: string;
  /** Whether the node must also report `cluster_state:ok`. */
  readonly clustered?: boolean | undefined;
}

/** What stays the same for as long as a Redis process runs. */
export interface NodeIdentity {
  readonly runId: string;
  readonly version: string;
}

/**
 * Keeps checking the node that Sentinel names as master. The probe can reject a node but never choose one,
 * because a former master also reports the master role after a restart.
 */
export class MasterProbe {
  health: Health = 'checking';
  problem = 'not checked yet';
  identity: NodeIdentity = { runId: '', version: '' };
  /** The replicas that the node lists in its reply to ROLE. */
  replicaAddresses: readonly Address[] = [];
  /** Whether the node had `min-replicas-to-write` set when the probe connected. */
  needsReplicas = false;

  private client: ControlClient | undefined;
  private timer: NodeJS.Timeout | undefined;
  private closed = false;
  private readonly check = coalesced(() => this.probe());

  constructor(
    readonly address: Address,
    private readonly options: ProbeOptions,
    private readonly onChange: () => void,
  ) {
    void this.check();
  }

  /** Resolves when `health` reflects a check that began after this call, or the node has stalled. */
  async verify(): Promise<void> {
    if (this.health !== 'stalled') await atMost(STALL_MS + RETRY_MS, this.check());
  }

  close(): void {
    this.closed = true;
    clearTimeout(this.timer);
    this.client?.close();
  }

  private async probe(): Promise<void> {
    clearTimeout(this.timer);
    if (this.closed) return;
    const stall = setTimeout(() => this.set('stalled', 'the master does not answer'), STALL_MS);
    try {
      const problem = await this.findProblem();
      this.set(problem === undefined ? 'fit' : 'unfit', problem ?? '');
    } catch (error) {
      this.set('unfit', messageOf(error));
    }
    clearTimeout(stall);
    if (!this.closed) this.timer = setTimeout(this.check, this.health === 'fit' ? PROBE_MS : RETRY_MS);
  }

  /** Returns why the node cannot serve as master, or undefined if the node can. */
  private async findProblem(): Promise<string | undefined> {
    const fresh = this.client === undefined || this.client.ended;
    const client = fresh ? this.connect() : (this.client as ControlClient);
    // An error such as BUSY still shows that the node is alive.
    const ask = <T>(...args: [string, ...string[]]): Promise<T | Error> =>
      client.call<T>(...args).catch((error: Error) => (isReplyError(error) ? error : Promise.reject(error)));
    const [ping, role, info, cluster, replication] = await client.within(
      RECONNECT_AFTER_MS,
      Promise.all([
        ask<string>('PING'),
        ask<Role>('ROLE'),
        fresh || this.identity.runId === '' ? ask<string>('INFO', 'server') : undefined,
        this.options.clustered ? ask<string>('CLUSTER', 'INFO') : undefined,
        fresh ? ask<string>('INFO', 'replication') : undefined,
        // Unlike CLIENT SETNAME, HELLO needs no permission.
        fresh ? ask('HELLO', '2', 'SETNAME', this.options.clientName) : undefined,
      ]),
    );

    if (typeof info === 'string') {
      this.identity = {
        runId: infoField(info, 'run_id') ?? '',
        version: infoField(info, 'redis_version') ?? '',
      };
    }
    if (typeof replication === 'string') this.needsReplicas = goodReplicas(replication) !== undefined;
    if (ping instanceof Error && /^(LOADING|MASTERDOWN|NOAUTH)/.test(ping.message)) return ping.message;
    if (typeof cluster === 'string' && infoField(cluster, 'cluster_state') !== 'ok')
      return 'the cluster is down';
    if (role instanceof Error) return undefined;
    if (role[0] !== 'master') return 'the node is not a master';
    this.replicaAddresses = (role[2] ?? []).map(([host, port]) => ({ host, port: Number(port) }));
    return undefined;
  }

  private connect(): ControlClient {
    this.client = new ControlClient(this.address, this.options.access, (problem) => {
      const wasFit = this.health === 'fit';
      this.set('unfit', problem.message);
      if (wasFit) void this.check();
    });
    return this.client;
  }

  private set(health: Health, problem: string): void {
    if (this.closed || (health === this.health && problem === this.problem)) return;
    this.health = health;
    this.problem = problem;
    this.onChange();
  }
}
