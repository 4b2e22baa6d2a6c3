/**
 * Measures how far one bucket has replicated or synced a client's writes.
 *
 * Redis's WAIT and WAITAOF cover only their own connection's writes, and a client's writes go over shared connections
 * that must not block. The proxy's own user therefore fixes a point in the master's replication log that is past those
 * writes, and the proxy waits for that point. The client's user needs only the right to the command that it sent.
 */
import { setTimeout as sleep } from 'node:timers/promises';
import type { BackendClient } from '../../backend/backend-client.js';
import type { ConnectionHandle } from '../../backend/call.js';
import { BLOCKING, Call, REPEATABLE } from '../../backend/call.js';
import { hello, type Login, loginOf } from '../../backend/connection-settings.js';
import { ReplyError, request } from '../../resp/encode.js';
import { elementsOf, framesOf, isError, numberOf, textOf } from '../../resp/frames.js';
import type { Bucket } from '../../topology/bucket.js';
import { isReplyError } from '../../topology/control-client.js';
import type { MasterClient } from '../../topology/master-client.js';
import { type ReplicationPosition, replicasAtOffset } from '../../topology/replication-info.js';

/** The longest time between two readings. */
const MAX_POLL_MS = 50;
/** More replicas than any master has, so that WAIT blocks. */
const UNREACHABLE = '1000000';

export interface Progress {
  /**
   * Returns the counts for the reply, or undefined when no point can be fixed. The first call fixes the point and reads
   * at once. A later call waits up to about `withinMs` for a change. A ReplyError is passed on to the client.
   */
  read(withinMs: number): Promise<number[] | undefined>;
  /** The point as a replication offset. Only WAIT has one. */
  readonly point?: ReplicationPosition | undefined;
  /** Resolves when no command is in flight on the connection any more. */
  readonly settled?: Promise<unknown> | undefined;
}

/** Measures progress for WAIT. The point is the master's offset, and INFO shows each replica's acknowledged offset. */
export class ReplicaProgress implements Progress {
  settled: Promise<unknown> | undefined;
  point: ReplicationPosition | undefined;
  private readings = 0;

  constructor(
    private readonly master: MasterClient,
    private readonly backend: BackendClient,
  ) {}

  async read(withinMs: number): Promise<number[]> {
    if (this.point !== undefined) {
      // A replica acknowledges once a second, or when its master asks. A WAIT that blocks makes the master ask.
      this.settled ??= this.backend.ask(request(['WAIT', UNREACHABLE, '1']), REPEATABLE | BLOCKING);
      // The first few readings follow one another closely, since a replica is usually less than 1 ms behind.
      const pauseMs = Math.min(Math.floor(1.5 ** this.readings++ / 3), MAX_POLL_MS, withinMs);
      if (pauseMs > 0) await sleep(pauseMs);
    }
    const info = await this.master.replicationInfo().catch((problem: Error) => {
      // BUSY from a script that started after the client's WAIT was accepted only delays the answer.
      if (!isReplyError(problem) || !problem.message.startsWith('BUSY')) throw problem;
      return sleep(MAX_POLL_MS, undefined);
    });
    if (!info?.isMaster) return [0];
    this.point ??= { replicationId: info.replicationId, offset: info.offset };
    return [replicasAtOffset(info, this.point.offset).length];
  }
}

/** A dump of no function libraries: RDB version 10, and the checksum of those two bytes. */
const NO_LIBRARIES = Buffer.from('0a005d9b5c400f7fa2da', 'hex');
/** A write with no key and no effect. It reaches the AOF and the replicas, also in a cluster. */
const EMPTY_WRITE = request(['FUNCTION', 'RESTORE', NO_LIBRARIES, 'APPEND']);
/** A default user that needs no password accepts any. */
const NO_LOGIN: Login = { user: 'default', password: '' };

/**
 * Measures progress for WAITAOF. Redis reports how far its AOF is synced only to a connection that has written. The
 * point is therefore an empty write, which the proxy's user makes on the connection before the client's user waits.
 */
export class AofProgress implements Progress {
  /** The connection that has made the write. */
  private written: ConnectionHandle | undefined;

  constructor(
    private readonly bucket: Bucket,
    private readonly backend: BackendClient,
    private readonly wanted: readonly number[],
    private readonly onRefusal: (problem: string) => void,
  ) {}

  async read(withinMs: number): Promise<number[] | undefined> {
    const isFirst = this.written === undefined;
    if (isFirst && !(await this.write())) return undefined;
    const timeout = isFirst ? 1 : Math.max(Math.ceil(Math.min(MAX_POLL_MS, withinMs)), 1);
    const [call, settled] = Call.awaited(
      [request(['WAITAOF', ...this.wanted.map(String), String(timeout)])],
      REPEATABLE | BLOCKING,
    );
    call.onlyOn(this.written as ConnectionHandle);
    this.backend.send(call);
    await settled;
    if (call.failure !== undefined) {
      this.written = undefined;
      return [0, 0];
    }
    const reply = call.replyBytes();
    if (isError(reply)) throw new ReplyError(textOf(reply));
    return elementsOf(reply).map(numberOf);
  }

  private async write(): Promise<boolean> {
    const { backend } = this;
    const as = (login: Login | undefined): Buffer =>
      hello({ ...backend.connectionSettings, login: login ?? NO_LOGIN });
    const [call, settled] = Call.awaited(
      [as(loginOf(this.bucket.access.credentials)), EMPTY_WRITE, as(backend.connectionSettings.login)],
      REPEATABLE,
    );
    call.beforeWrite = (connection) => {
      this.written = connection;
    };
    backend.send(call);
    await settled;
    if (call.failure !== undefined) {
      backend.disconnect();
      throw new ReplyError(textOf(call.replyBytes()));
    }
    const [, wrote, returned] = framesOf(call.replyBytes()) as [Buffer, Buffer, Buffer];
    // The connection must not keep the proxy's rights.
    if (isError(returned)) backend.disconnect();
    if (isError(wrote)) this.onRefusal(textOf(wrote));
    return !isError(wrote) && !isError(returned);
  }
}
