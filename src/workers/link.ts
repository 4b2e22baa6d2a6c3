import { messageOf, OperatorError } from '../common/errors.js';

/** The methods that one end offers to the other. Arguments and results are plain data. */
type Methods<T> = { [Name in keyof T]: (...args: never[]) => unknown };

type Message =
  | { readonly method: string; readonly args: unknown[]; readonly id?: number }
  | { readonly id: number; readonly result: unknown }
  | { readonly id: number; readonly problem: string; readonly forOperator: boolean };

export interface Port {
  send(message: Message, done: () => void): unknown;
  on(event: 'message', listener: (message: Message) => void): unknown;
}

/** The other process has ended. */
export class LinkClosed extends Error {}

/** Calls between the primary and a worker. They start in the order in which they were made. */
export class Link<Remote extends Methods<Remote>> {
  private readonly pending = new Map<number, { resolve(result: never): void; reject(error: Error): void }>();
  private lastId = 0;
  private closed = false;

  constructor(
    private readonly port: Port,
    private readonly local: object,
  ) {
    port.on('message', (message) => void this.receive(message));
  }

  call<Name extends keyof Remote & string>(
    method: Name,
    ...args: Parameters<Remote[Name]>
  ): Promise<Awaited<ReturnType<Remote[Name]>>> {
    if (this.closed) return Promise.reject(new LinkClosed('the worker has ended'));
    return new Promise((resolve, reject) => {
      const id = ++this.lastId;
      this.pending.set(id, { resolve, reject });
      this.send({ id, method, args });
    });
  }

  /** For a call whose result is of no interest. */
  tell<Name extends keyof Remote & string>(method: Name, ...args: Parameters<Remote[Name]>): void {
    this.send({ method, args });
  }

  close(): void {
    this.closed = true;
    for (const { reject } of this.pending.values()) reject(new LinkClosed('the worker has ended'));
    this.pending.clear();
  }

  /** A write fails only when the other process has gone, which is noticed from its exit. */
  private send(message: Message): void {
    if (!this.closed) this.port.send(message, () => {});
  }

  private async receive(message: Message): Promise<void> {
    // What a worker said last can be read after its exit, when all that it had has been cleared away.
    if (this.closed) return;
    if (!('method' in message)) {
      const caller = this.pending.get(message.id);
      this.pending.delete(message.id);
      if ('result' in message) caller?.resolve(message.result as never);
      else caller?.reject(new (message.forOperator ? OperatorError : Error)(message.problem));
      return;
    }
    const { id, method, args } = message;
    try {
      const result: unknown = await Reflect.apply(Reflect.get(this.local, method), this.local, args);
      if (id !== undefined) this.send({ id, result });
    } catch (error) {
      if (id === undefined) throw error;
      this.send({ id, problem: messageOf(error), forOperator: error instanceof OperatorError });
    }
  }
}
