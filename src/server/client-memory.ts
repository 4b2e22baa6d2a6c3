import { type Evictable, MIN_TRACKED_BYTES } from '../handlers/client-memory-limit.js';
import type { ProxySession } from '../handlers/context.js';
import type { RequestFrame } from '../resp/request-frame.js';
import type { RequestScanner } from '../resp/request-scanner.js';
import { ArgumentMemory, argumentMemoryOf, BYTES_PER_ARGUMENT, heapLimit } from './argument-memory.js';

/** The heap that a queued command of a transaction takes. */
const BYTES_PER_ENTRY = 400;

const TOTAL_EXCEEDED = 'all clients together hold too much memory, and it holds the most (max-total-buffer)';
const HEAP_EXCEEDED =
  "its arguments, queued commands and watched or subscribed names do not fit in Node's heap (--max-old-space-size)";

export interface MemoryOwner {
  /** False once the client is closed and its memory no longer counts. */
  readonly holdsMemory: boolean;
  closeWithReason(reason: string): void;
}

const significant = (bytes: number): number => (bytes < MIN_TRACKED_BYTES ? 0 : bytes);

/** Reports one client's memory to the two limits that all clients share: `max-total-buffer` and Node's heap. */
export class ClientMemory implements Evictable {
  private readonly arguments = new ArgumentMemory();
  /** The argument memory of the command that is about to start. */
  private starting = 0;
  private recorded = 0;
  private recordedHeap = 0;
  /** The client's entry in `heapLimit`. It is created when the client first holds MIN_TRACKED_BYTES of heap. */
  private heapEvictable: Evictable | undefined = undefined;

  constructor(
    private readonly owner: MemoryOwner,
    private readonly session: ProxySession,
    private readonly scanner: RequestScanner,
  ) {}

  get argumentBytes(): number {
    return this.arguments.bytes;
  }

  get usage(): number {
    if (!this.owner.holdsMemory) return 0;
    const { stateSize, replies, transport } = this.session;
    return transport.inputSize + transport.outputSize + stateSize + replies.bytes + this.allArguments;
  }

  get isExempt(): boolean {
    return this.session.noEvict;
  }

  evict(): void {
    this.owner.closeWithReason(TOTAL_EXCEEDED);
  }

  /** Returns whether a command with many arguments may start. If the arguments do not fit, the client is closed. */
  reserve(frame: RequestFrame): boolean {
    const { commands, router } = this.session.context;
    const bytes = argumentMemoryOf(commands.table.find(frame), frame, router.sharded);
    this.starting = bytes;
    // Closing another client frees its memory only when its commands have ended, too late for this command.
    if (bytes >= MIN_TRACKED_BYTES && !heapLimit.canMakeRoom(bytes))
      this.owner.closeWithReason(HEAP_EXCEEDED);
    else if (bytes >= MIN_TRACKED_BYTES) this.record();
    if (!this.owner.holdsMemory) this.starting = 0;
    return this.owner.holdsMemory;
  }

  /** Counts the arguments of the command that was admitted last, which has started by now, until it is answered. */
  recordStarted(): void {
    if (this.starting === 0) return;
    const { replies, transaction } = this.session;
    if (replies.tail !== undefined) this.arguments.add(replies.tail, this.starting, transaction);
    this.starting = 0;
  }

  forgetAnswered(): void {
    if (this.arguments.bytes > 0) this.arguments.forgetAnswered(this.session.transaction);
  }

  record(): void {
    const usage = significant(this.usage);
    if (usage === this.recorded) return;
    this.recorded = usage;
    this.session.context.memoryLimit.record(this, usage);
    this.recordHeap(significant(this.heapUsage));
  }

  release(): void {
    this.session.context.memoryLimit.record(this, 0);
    this.recordHeap(0);
  }

  private get allArguments(): number {
    return this.arguments.bytes + this.starting + this.scanner.argumentsRead * BYTES_PER_ARGUMENT;
  }

  private get heapUsage(): number {
    if (!this.owner.holdsMemory) return 0;
    const { transaction, watch, subscriptions } = this.session;
    const state =
      (transaction?.length ?? 0) * BYTES_PER_ENTRY + (watch?.bytes ?? 0) + (subscriptions?.bytes ?? 0);
    return state + this.allArguments;
  }

  private recordHeap(bytes: number): void {
    if (bytes === this.recordedHeap) return;
    this.recordedHeap = bytes;
    const memory = this;
    this.heapEvictable ??= {
      get usage() {
        return memory.heapUsage;
      },
      evict: () => this.owner.closeWithReason(HEAP_EXCEEDED),
    };
    heapLimit.record(this.heapEvictable, bytes);
  }
}
