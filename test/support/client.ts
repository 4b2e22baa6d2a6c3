import { once } from 'node:events';
import { connect } from 'node:net';
import { connect as connectTls } from 'node:tls';
import { decode, encode, RespError } from './resp.js';

const REPLY_TIMEOUT_MS = 30_000;

/** A plain connection that adds nothing of its own: no handshake, no retry, no reconnection. */
export class TestClient {
  /** Resolves when the server has closed the connection. */
  readonly closed;
  isClosed = false;

  private closeMessage = 'the connection closed';
  private chunks = [];
  private size = 0;
  private need = 1;
  private readonly frames = [];
  private readonly readers = [];

  constructor(readonly socket) {
    socket.setNoDelay(true);
    socket.on('data', (chunk) => this.receive(chunk));
    socket.on('error', (error) => {
      this.closeMessage = `the connection closed (${error.code})`;
    });
    this.closed = new Promise((resolve) => socket.on('close', resolve)).then(() => {
      this.isClosed = true;
      for (const reader of this.readers.splice(0)) reader.reject(new Error(this.closeMessage));
    });
  }

  /** `address` is `{ host, port }` or `{ path }`. `tls` are options of tls.connect. */
  static async connect(address, tls = undefined) {
    const socket = tls ? connectTls({ ...address, ...tls }) : connect(address);
    await once(socket, tls ? 'secureConnect' : 'connect');
    return new TestClient(socket);
  }

  /** The number of frames that have arrived and have not been read. */
  get unread() {
    return this.frames.length;
  }

  /** Writes commands, each an array of arguments, in one write. */
  send(...commands) {
    this.socket.write(Buffer.concat(commands.map(encode)));
  }

  /** The next frame, as `{ value, raw }`. */
  frame(timeoutMs = REPLY_TIMEOUT_MS) {
    if (this.frames.length > 0) return Promise.resolve(this.frames.shift());
    if (this.isClosed) return Promise.reject(new Error(this.closeMessage));
    let timer: NodeJS.Timeout;
    return new Promise((resolve, reject) => {
      timer = setTimeout(() => reject(new Error(`no reply in ${timeoutMs} ms`)), timeoutMs);
      this.readers.push({ resolve, reject });
    }).finally(() => clearTimeout(timer));
  }

  /** The next value. An error reply is a value too: a RespError. */
  async read(timeoutMs = REPLY_TIMEOUT_MS) {
    return (await this.frame(timeoutMs)).value;
  }

  /** Sends one command, and throws if the reply is an error. */
  async call(...args) {
    this.send(args);
    const value = await this.read();
    if (value instanceof RespError) throw new Error(value.message);
    return value;
  }

  /** Sends the commands at once, and returns one value for each. */
  pipeline(commands) {
    this.socket.write(Buffer.concat(commands.map(encode)));
    return Promise.all(commands.map(() => this.read()));
  }

  close() {
    this.socket.destroy();
  }

  private receive(chunk) {
    this.chunks.push(chunk);
    this.size += chunk.length;
    if (this.size < this.need) return;
    const buffer = this.chunks.length === 1 ? chunk : Buffer.concat(this.chunks);
    let start = 0;
    let next = decode(buffer, start);
    for (; !next.need; next = decode(buffer, start)) {
      const frame = { value: next.value, raw: buffer.subarray(start, next.end) };
      start = next.end;
      if (this.readers.length > 0) this.readers.shift().resolve(frame);
      else this.frames.push(frame);
    }
    this.chunks = start < buffer.length ? [buffer.subarray(start)] : [];
    this.size = buffer.length - start;
    this.need = next.need - start;
  }
}
