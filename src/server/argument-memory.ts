/** Estimates the heap that a command's arguments take. For short keys, the objects far outweigh the bytes. */
import { getHeapStatistics } from 'node:v8';
import type { Call } from '../backend/call.js';
import type { CommandSpec } from '../commands/spec.js';
import { ClientMemoryLimit } from '../handlers/client-memory-limit.js';
import type { RequestFrame } from '../resp/request-frame.js';

/** The heap for an argument's offsets, in the scanner's growing list and in the command's copy of that list. */
export const BYTES_PER_ARGUMENT = 48;
/** The heap for a key's buffer and string, and for its entries in the lists and maps of a lookup. */
const BYTES_PER_KEY = 320;
/** A command with no more arguments than this is not counted. */
export const MAX_UNCOUNTED_ARGUMENTS = 32;
/** Above roughly this size, one command's lists and maps would be longer than V8 allows. */
const MAX_HEAP_BYTES = 2 * 1024 ** 3;

/** How much of Node's heap all clients together may hold. The process ends when the heap is full. */
export const CLIENT_HEAP_BYTES: number = Math.min(getHeapStatistics().heap_size_limit / 2, MAX_HEAP_BYTES);
export const heapLimit: ClientMemoryLimit = new ClientMemoryLimit(CLIENT_HEAP_BYTES);

function keyCount(spec: CommandSpec | undefined, frame: RequestFrame, isSharded: boolean): number {
  if (spec?.route === 'local') return frame.count;
  if (spec === undefined || spec.singleKeyIndex > 0 || !isSharded) return 0;
  if (spec.route === 'split') return frame.count / spec.keyStep;
  // With `largeChunks` the arguments cannot all be read yet, so count each as a key.
  return frame.largeChunks === undefined ? spec.keys(frame).length : frame.count;
}

export const argumentMemoryOf = (
  spec: CommandSpec | undefined,
  frame: RequestFrame,
  isSharded: boolean,
): number => Math.ceil(frame.count * BYTES_PER_ARGUMENT + keyCount(spec, frame, isSharded) * BYTES_PER_KEY);

/** Adds up the heap that the arguments of one client's unanswered commands take. */
export class ArgumentMemory {
  bytes = 0;
  private readonly commands: {
    readonly slot: Call;
    readonly bytes: number;
    readonly transaction: unknown;
  }[] = [];

  /** Counts a command until its `slot` is answered. `transaction` is the transaction that queued it, if any. */
  add(slot: Call, bytes: number, transaction: unknown): void {
    this.commands.push({ slot, bytes, transaction });
    this.bytes += bytes;
  }

  /** Stops counting answered commands, except those of the `open` transaction, which are kept until EXEC. */
  forgetAnswered(open: unknown): void {
    const pending = this.commands.findIndex(
      ({ slot, transaction }) => !slot.done || (open !== undefined && transaction === open),
    );
    for (const { bytes } of this.commands.splice(0, pending < 0 ? this.commands.length : pending))
      this.bytes -= bytes;
  }
}
