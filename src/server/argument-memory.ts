/** Counts the objects that the proxy makes for a command's arguments. For short keys they take far more than the bytes. */
import { getHeapStatistics } from 'node:v8';
import type { Call } from '../backend/call.js';
import type { CommandSpec } from '../commands/spec.js';
import { ClientMemoryLimit } from '../handlers/client-memory-limit.js';
import type { RequestFrame } from '../resp/request-frame.js';

/** The places of an argument, in the scanner's list as it grows and in the command's copy. */
export const BYTES_AN_ARGUMENT = 48;
/** A key's buffer, string and entries in the lists and maps of a lookup. */
const BYTES_A_KEY = 320;
/** A command with no more arguments than this is not counted. */
export const FEW_ARGUMENTS = 32;
/** Past about this, one command's lists and maps would be longer than V8 allows. */
const MOST_HEAP_BYTES = 2 * 1024 ** 3;

/** What clients may hold of Node's heap, which has a limit of its own and ends the process when it is full. */
export const HEAP_BYTES: number = Math.min(getHeapStatistics().heap_size_limit / 2, MOST_HEAP_BYTES);
export const heapLimit: ClientMemoryLimit = new ClientMemoryLimit(HEAP_BYTES);

function keyCount(spec: CommandSpec | undefined, frame: RequestFrame, isSharded: boolean): number {
  if (spec?.route === 'local') return frame.count;
  if (spec === undefined || spec.onlyKey > 0 || !isSharded) return 0;
  if (spec.route === 'split') return frame.count / spec.keyStep;
  // What follows an omitted argument cannot be read yet.
  return frame.largeChunks === undefined ? spec.keys(frame).length : frame.count;
}

export const memoryOf = (spec: CommandSpec | undefined, frame: RequestFrame, isSharded: boolean): number =>
  Math.ceil(frame.count * BYTES_AN_ARGUMENT + keyCount(spec, frame, isSharded) * BYTES_A_KEY);

/** That memory for one client's commands that are under way. */
export class ArgumentMemory {
  bytes = 0;
  private readonly commands: {
    readonly slot: Call;
    readonly bytes: number;
    readonly transaction: unknown;
  }[] = [];

  /** `slot` is the place for the command's reply, and `transaction` the one that has queued it, if any. */
  add(slot: Call, bytes: number, transaction: unknown): void {
    this.commands.push({ slot, bytes, transaction });
    this.bytes += bytes;
  }

  /** The commands of the open transaction are kept after their replies. */
  forgetAnswered(open: unknown): void {
    const pending = this.commands.findIndex(
      ({ slot, transaction }) => !slot.done || (open !== undefined && transaction === open),
    );
    for (const { bytes } of this.commands.splice(0, pending < 0 ? this.commands.length : pending))
      this.bytes -= bytes;
  }
}
