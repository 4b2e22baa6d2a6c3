import { appendFileSync, closeSync, mkdirSync, openSync, rmSync } from 'node:fs';
import { connect, type Socket } from 'node:net';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect as connectTls } from 'node:tls';
import { type ServerAccess, tlsOptionsFor } from '../../../common/access.js';
import { type Address, formatAddress } from '../../../common/address.js';
import { messageOf, OperatorError } from '../../../common/errors.js';
import { withoutArguments } from '../../../common/passwords.js';
import { request } from '../../../resp/encode.js';
import { isAccessError } from '../../../topology/control-client.js';
import type { Reporter } from '../options.js';
import { DUMP_NAME } from '../private-server.js';
import { notRedis, ReplicationReader } from './replication-reader.js';
import { onDisk, Spool } from './spool.js';

export interface Source {
  readonly address: Address;
  readonly access: ServerAccess;
}

/** A snapshot and the writes that follow it. */
export interface Sync {
  /** The folder that holds the snapshot. */
  readonly folder: string;
  readonly spool: Spool;
  /** The source's offset that the target has reached, or 0 while the target does not have the snapshot. */
  applied: number;
}

const HANDSHAKE_TIMEOUT_MS = 10_000;
/** The default of Redis's `repl-timeout`. A master pings every 10 s. */
const SILENCE_TIMEOUT_MS = 60_000;
const ACK_MS = 1000;
const RETRY_MS = 250;

export function discard({ folder, spool }: Sync): void {
  spool.close();
  rmSync(folder, { recursive: true, force: true });
}

/** Connects to the source as a replica, writes what it receives to disk, and reconnects when the link drops. */
export class SourceLink {
  /** Whether the write stream is being received. */
  up = false;
  /** Whether the source has announced a snapshot that `claim` has not returned yet. */
  behind = false;
  /** The error that has ended the link permanently. */
  failure: Error | undefined;
  /** The newest sync whose snapshot has arrived completely. */
  sync: Sync | undefined;

  private replicationId = '?';
  private syncs = 0;
  private unclaimed = false;
  private socket: Socket | undefined;
  private closed = false;
  private reported = '';
  private readonly running: Promise<void>;

  /** `onChange` is called when there is something new to apply, or a failure. */
  constructor(
    private readonly source: Source,
    private readonly folder: string,
    private readonly report: Reporter,
    private readonly onChange: () => void,
  ) {
    this.running = this.run();
  }

  /** Returns the newest sync, unless it has been claimed before. The caller must discard the sync when done. */
  claim(): Sync | undefined {
    const fresh = this.unclaimed ? this.sync : undefined;
    this.unclaimed = false;
    if (fresh !== undefined) this.behind = false;
    return fresh;
  }

  /** Acknowledges only the offset that the target has, so that WAIT on the source covers the target. */
  acknowledge(): void {
    if (this.up) this.socket?.write(request(['REPLCONF', 'ACK', String(this.sync?.applied ?? 0)]));
  }

  close(): Promise<void> {
    this.closed = true;
    this.socket?.destroy();
    return this.running;
  }

  private async run(): Promise<void> {
    const heartbeat = setInterval(() => this.acknowledge(), ACK_MS);
    while (!this.closed) {
      try {
        await this.follow();
      } catch (error) {
        this.up = false;
        this.socket?.destroy();
        if (!this.closed) this.lost(error);
      }
      if (!this.closed) await sleep(RETRY_MS);
    }
    clearInterval(heartbeat);
  }

  private lost(error: unknown): void {
    const problem = messageOf(error).trim();
    const name = formatAddress(this.source.address);
    // A source that has never answered is more likely a mistake than an outage.
    if (error instanceof OperatorError || this.syncs === 0 || isAccessError(problem)) {
      this.failure = new OperatorError(`cannot follow ${name}: ${problem}${this.hintFor(problem)}`);
      this.closed = true;
      this.onChange();
    } else if (problem !== this.reported) {
      this.reported = problem;
      this.report.note(`The link to ${name} is down (${problem}). Trying again.`);
    }
  }

  private hintFor(problem: string): string {
    if (problem.includes('NOPERM')) return '. The user needs +ping +replconf +psync';
    if (isAccessError(problem)) return '. Check --source-username and --source-password';
    const plain = this.source.access.tls === undefined;
    return plain && /ECONNRESET|connection closed/.test(problem)
      ? '. If it speaks TLS, add --source-tls'
      : '';
  }

  private async follow(): Promise<never> {
    const { address, access } = this.source;
    const socket = access.tls
      ? connectTls({ port: address.port, ...tlsOptionsFor(address.host, access.tls) })
      : connect(address);
    this.socket = socket;
    socket.setNoDelay(true).on('error', () => {});
    // A timer detects silence, because the acknowledgements would keep resetting the socket's own timeout.
    const giveUp = (ms: number): NodeJS.Timeout =>
      setTimeout(() => socket.destroy(new Error(`no answer in ${ms / 1000} s`)), ms);
    let silence = giveUp(HANDSHAKE_TIMEOUT_MS);
    const reader = new ReplicationReader(
      (async function* (): AsyncGenerator<Buffer> {
        for await (const chunk of socket) {
          silence.refresh();
          yield chunk;
        }
      })(),
    );
    const ask = async (...args: string[]): Promise<string> => {
      socket.write(request(args.map((arg) => Buffer.from(arg))));
      const line = await reader.line();
      if (line.startsWith('+')) return line.slice(1);
      if (!line.startsWith('-')) throw notRedis(line);
      throw new Error(withoutArguments(line.slice(1)));
    };

    try {
      const { username, password } = access.credentials ?? {};
      if (password !== undefined) await ask('AUTH', ...(username === undefined ? [] : [username]), password);
      await ask('PING');
      await ask('REPLCONF', 'capa', 'eof', 'capa', 'psync2');
      clearTimeout(silence);
      silence = giveUp(SILENCE_TIMEOUT_MS);
      const next = this.sync === undefined ? -1 : this.sync.spool.received + 1;
      const { spool } = await this.begin(await ask('PSYNC', this.replicationId, String(next)), reader);

      this.up = true;
      this.reported = '';
      // After a snapshot with no stated length, the master sends nothing until it gets an acknowledgement.
      this.acknowledge();
      for (;;) {
        this.onChange();
        spool.add(await reader.bytes());
      }
    } finally {
      clearTimeout(silence);
    }
  }

  private async begin(answer: string, reader: ReplicationReader): Promise<Sync> {
    const [kind, id, offset] = answer.split(' ');
    if (kind === 'CONTINUE' && this.sync !== undefined) {
      // A promoted replica continues the stream under a new replication ID.
      this.replicationId = id ?? this.replicationId;
      this.report.note('The link is back, and the stream goes on where it stopped.');
      return this.sync;
    }
    if (kind !== 'FULLRESYNC' || id === undefined || !/^\d+$/.test(offset ?? '')) throw notRedis(answer);
    if (this.sync !== undefined)
      this.report.note('The source no longer has the writes that were missed, and sends a new snapshot.');

    this.behind = true;
    const folder = join(this.folder, `sync-${++this.syncs}`);
    const sync = { folder, spool: new Spool(join(folder, 'spool'), Number(offset)), applied: 0 };
    try {
      await this.download(reader, folder);
    } catch (error) {
      discard(sync);
      throw error;
    }
    if (this.unclaimed && this.sync !== undefined) discard(this.sync);
    this.sync = sync;
    this.unclaimed = true;
    this.behind = true;
    this.replicationId = id;
    return sync;
  }

  private async download(reader: ReplicationReader, folder: string): Promise<void> {
    onDisk(() => mkdirSync(folder));
    const descriptor = onDisk(() => openSync(join(folder, DUMP_NAME), 'w', 0o600));
    let done = 0;
    try {
      await reader.snapshot((piece, total) => {
        onDisk(() => appendFileSync(descriptor, piece));
        done += piece.length;
        this.report.progress({ what: 'bytes received', done, total });
      });
    } finally {
      closeSync(descriptor);
    }
  }
}
