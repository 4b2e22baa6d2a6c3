import { nextUpstreamId, type Upstream, type UpstreamListener } from '../backend/upstream.js';
import type { ServerAccess } from '../common/access.js';
import { type Address, formatAddress } from '../common/address.js';
import { request } from '../resp/encode.js';
import { ControlClient } from './control-client.js';

const REPLY_TIMEOUT_MS = 500;
const READONLY = request(['READONLY']);

/** A replica to read from. While it is unavailable, its calls fail at once and go to the master. */
export class Replica implements Upstream {
  readonly id: number = nextUpstreamId();
  readonly name: string;
  readonly generation = 0;
  readonly oldMasterWasAnswering = false;
  readonly holdsWrites = false;
  readonly silent = false;
  readonly initCommand: Buffer | undefined;
  available = false;
  failure: string | undefined = 'not checked yet';
  term = 0;

  private readonly listeners = new Set<UpstreamListener>();
  private client: ControlClient | undefined;

  /** Takes the replica's own address as `master`, which is `Upstream`'s name for the node to connect to. */
  constructor(
    readonly master: Address,
    readonly access: ServerAccess,
    clustered: boolean,
  ) {
    this.name = formatAddress(master);
    this.initCommand = clustered ? READONLY : undefined;
  }

  /** Reads the replica's INFO replication. */
  report(): Promise<string> {
    if (this.client === undefined || this.client.ended) {
      this.client = new ControlClient(this.master, this.access, ({ message }) => this.setProblem(message));
    }
    return this.client.within(REPLY_TIMEOUT_MS, this.client.call<string>('INFO', 'replication'));
  }

  /** Records why the replica cannot be used. Undefined makes it available. */
  setProblem(problem: string | undefined): void {
    const wasAvailable = this.available;
    this.available = problem === undefined;
    this.failure = problem;
    if (wasAvailable === this.available) return;
    this.term++;
    for (const listener of [...this.listeners]) listener.upstreamChanged();
  }

  hold(): string | undefined {
    return this.failure;
  }

  async verify(): Promise<void> {}

  async confirm(): Promise<boolean> {
    return true;
  }

  watch(listener: UpstreamListener): void {
    this.listeners.add(listener);
  }

  unwatch(listener: UpstreamListener): void {
    this.listeners.delete(listener);
  }

  close(): void {
    this.client?.close();
    this.setProblem('it no longer follows the master');
  }
}
