import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import RedisParser from 'redis-parser';
import { OperatorError } from '../../common/errors.js';
import type { Bytes } from '../../resp/encode.js';

export type Args = readonly Bytes[];

interface Pending {
  readonly count: number;
  readonly replies: unknown[];
  resolve(replies: unknown[]): void;
  reject(error: Error): void;
}

/** The most RESP framing for one argument: a type byte, ten digits and two line ends. */
const FRAMING_BYTES = 15;

/** Encodes a whole pipeline into one buffer. `request` would allocate several buffers for each argument. */
function encode(commands: readonly Args[]): Buffer {
  let size = 0;
  for (const args of commands)
    size += args.reduce((sum, arg) => sum + arg.length + FRAMING_BYTES, FRAMING_BYTES);
  const buffer = Buffer.allocUnsafe(size);
  let end = 0;
  for (const args of commands) {
    let text = `*${args.length}\r\n`;
    for (const arg of args) {
      text += `$${arg.length}\r\n`;
      if (typeof arg === 'string') {
        text += `${arg}\r\n`;
      } else {
        end += buffer.write(text, end, 'latin1');
        end += arg.copy(buffer, end);
        text = '\r\n';
      }
    }
    end += buffer.write(text, end, 'latin1');
  }
  return buffer.subarray(0, end);
}

/** A Redis client for the import's own Unix sockets, with one promise for each pipeline. Strings arrive as buffers. */
export class PipelineClient {
  private readonly pending: Pending[] = [];
  private problem: Error | undefined;

  private constructor(
    private readonly socket: Socket,
    peer: string,
  ) {
    const receive = (reply: unknown): void => this.receive(reply);
    const parser = new RedisParser({
      returnBuffers: true,
      returnReply: receive,
      returnError: receive,
      returnFatalError: () => socket.destroy(),
    });
    socket.on('data', (chunk: Buffer) => parser.execute(chunk));
    socket.on('error', () => {});
    socket.on('close', () => {
      this.problem = new OperatorError(`${peer} closed its connection; it may have run out of memory`);
      for (const { reject } of this.pending.splice(0)) reject(this.problem);
    });
  }

  static async connect(path: string, peer: string): Promise<PipelineClient> {
    const socket = connect(path);
    await once(socket, 'connect');
    return new PipelineClient(socket, peer);
  }

  /** Sends the commands, and returns one reply for each. An error reply is returned as a value. */
  pipeline(commands: readonly Args[]): Promise<unknown[]> {
    if (this.problem !== undefined) return Promise.reject(this.problem);
    if (commands.length === 0) return Promise.resolve([]);
    return new Promise((resolve, reject) => {
      this.pending.push({ count: commands.length, replies: [], resolve, reject });
      this.socket.write(encode(commands));
    });
  }

  /** Sends the commands like `pipeline`, but throws the first error reply. */
  async all(commands: readonly Args[]): Promise<unknown[]> {
    const replies = await this.pipeline(commands);
    const error = replies.find((reply) => reply instanceof Error);
    if (error !== undefined) throw error;
    return replies;
  }

  async call<T = unknown>(args: Args): Promise<T> {
    return (await this.all([args]))[0] as T;
  }

  close(): void {
    this.socket.destroy();
  }

  private receive(reply: unknown): void {
    const first = this.pending[0];
    if (first === undefined || first.replies.push(reply) < first.count) return;
    this.pending.shift();
    first.resolve(first.replies);
  }
}

/** Yields the pages of SCAN or SSCAN. `ask` sends the command with the given cursor. */
export async function* pages(ask: (cursor: string) => Promise<unknown>): AsyncGenerator<Buffer[]> {
  let cursor = '0';
  do {
    const [next, keys] = (await ask(cursor)) as [Buffer, Buffer[]];
    cursor = String(next);
    if (keys.length > 0) yield keys;
  } while (cursor !== '0');
}

/** The number of keys that the import reads or writes in one pipeline. */
export const PAGE_SIZE = 2000;
