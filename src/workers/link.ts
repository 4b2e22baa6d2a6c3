import { messageOf, OperatorError } from '../common/errors.js';

/** The methods that one process offers to the other. Arguments and results are plain data. */
type Methods<T> = { [Name in keyof T]: (...args: never[]) => unknown };

type Message =
  | { readonly method: string; readonly args: unknown[]; readonly id?: number }
  | { readonly id: number; readonly result: unknown }
  | { readonly id: number; readonly problem: string; readonly forOperator: boolean };

export interface Port {
  send(message: Message, done: () => void): unknown;
  on(event: 'message', listener: (message: Message) => void): unknown;
}

/** The error of a call to a process that has ended. */
export class LinkClosed extends Error {}

/** Remote procedure calls between the primary and a worker. Calls start in the order in which they were made. */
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

  /** Calls a method without waiting for its result. */
  notify<Name extends keyof Remote & string>(method: Name, ...args: Parameters<Remote[Name]>): void {
    this.send({ method, args });
  }

  close(): void {
    this.closed = true;
    for (const { reject } of this.pending.values()) reject(new LinkClosed('the worker has ended'));
    this.pending.clear();
  }

  /**
   * Sends a message and ignores errors. A write fails only if the other process has ended, which its exit
   * event reports.
   */
  private send(message: Message): void {
    if (!this.closed) this.port.send(message, () => {});
  }

  private async receive(message: Message): Promise<void> {
    // A worker's last messages can arrive after its exit. They are ignored, as its state has been removed.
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
