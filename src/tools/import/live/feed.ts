import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { type AddressInfo, createServer, type Server, type Socket } from 'node:net';
import { OperatorError } from '../../../common/errors.js';
import { error, OK, request, simple } from '../../../resp/encode.js';
import type { RequestFrame } from '../../../resp/request-frame.js';
import { RequestScanner } from '../../../resp/request-scanner.js';

const LIMITS = { maxArgumentSize: 1024, maxArguments: 16, maxInlineLength: 1024 };
const GETACK = request(['REPLCONF', 'GETACK', '*']);
const YEAR_S = 365 * 86_400;

/**
 * Acts as the mirror's master, and sends it the source's commands. Redis leaves expiry to the sender only for commands
 * from its master. From any other client, a late write would find its key expired, and create a wrong value.
 *
 * REPLICAOF takes no Unix socket, so the feed listens on loopback, with a password, until the mirror has connected.
 */
export class Feed {
  private readonly password = randomBytes(24).toString('hex');
  private readonly sockets = new Set<Socket>();
  private readonly server: Server = createServer((socket) => this.serve(socket));
  private replica: Socket | undefined;
  private sent = 0;
  private acknowledged = -1;
  private problem: Error | undefined;
  private wake = (): void => {};

  /** Starts listening, and returns the redis.conf lines that make the mirror connect. */
  async listen(): Promise<string[]> {
    await once(this.server.listen(0, '127.0.0.1'), 'listening');
    const { port } = this.server.address() as AddressInfo;
    return [`replicaof 127.0.0.1 ${port}`, `masterauth ${this.password}`, `repl-timeout ${YEAR_S}`];
  }

  /** Resolves once the mirror has run the commands. */
  async apply(commands: readonly Buffer[]): Promise<void> {
    await this.until(() => this.replica !== undefined);
    const bytes = Buffer.concat([...commands, GETACK]);
    this.sent += bytes.length;
    this.replica?.write(bytes);
    await this.until(() => this.acknowledged >= this.sent - GETACK.length);
  }

  close(): void {
    this.fail('the private redis-server has stopped; it may have run out of memory');
    this.server.close();
    for (const socket of this.sockets) socket.destroy();
  }

  private async until(condition: () => boolean): Promise<void> {
    while (!condition()) {
      if (this.problem !== undefined) throw this.problem;
      await new Promise<void>((resolve) => {
        this.wake = resolve;
      });
    }
  }

  private fail(problem: string): void {
    this.problem ??= new OperatorError(problem);
    this.wake();
  }

  private serve(socket: Socket): void {
    const scanner = new RequestScanner(LIMITS);
    let trusted = false;
    this.sockets.add(socket);
    socket.setNoDelay(true).on('error', () => {});
    socket.on('close', () => {
      this.sockets.delete(socket);
      if (trusted) this.close();
    });
    socket.on('data', (chunk: Buffer) => {
      scanner.input.add(chunk);
      try {
        for (let frame = scanner.next(); frame !== undefined; frame = scanner.next()) {
          trusted ||= frame.word(0) === 'auth' && frame.text(1) === this.password;
          if (trusted) this.answer(socket, frame);
          else if (!socket.write(error('NOAUTH Authentication required.'))) socket.destroy();
        }
      } catch {
        socket.destroy();
      }
    });
  }

  private answer(socket: Socket, frame: RequestFrame): void {
    if (frame.word(0) === 'replconf' && frame.word(1) === 'ack') {
      this.acknowledged = Number(frame.text(2));
    } else if (frame.word(0) !== 'psync') {
      socket.write(OK);
    } else if (frame.text(1) === '?') {
      this.fail(
        'the snapshot does not say where the write stream starts; the source must be Redis 4 or later',
      );
    } else {
      // The mirror has loaded the snapshot from its file, and asks for what follows.
      socket.write(simple('CONTINUE'));
      this.sent = Number(frame.text(2)) - 1;
      this.replica = socket;
      this.server.close();
    }
    this.wake();
  }
}
