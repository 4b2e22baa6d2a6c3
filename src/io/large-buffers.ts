/**
 * Memory for large values. V8 runs a full collection for every 64 MB of buffers that outlive a minor one, which took
 * half of the proxy's time with values of 1 MB. So replies are put in blocks that are used again, and commands are
 * released once they have been answered. Both are optional, and only done where nothing else can refer to the memory.
 */
import { Buffer } from 'node:buffer';
import { MessageChannel } from 'node:worker_threads';

/** From this size on, it pays to look after a buffer's memory. */
export const LARGE = 4 * 1024;
const KEPT_BYTES = 128 * 1024 * 1024;
/** The spare blocks are let go when none has been needed for this long. */
const IDLE_MS = 2000;

/** By size. */
const spare = new Map<number, ArrayBufferLike[]>();
const lent = new WeakSet<ArrayBufferLike>();
let spareBytes = 0;

const idleTimer = setTimeout(() => {
  spare.clear();
  spareBytes = 0;
}, IDLE_MS).unref();

/** A buffer of this size, with whatever it held before. */
export function borrowBlock(size: number): Buffer {
  const capacity = LARGE * Math.ceil(size / LARGE);
  let block = spare.get(capacity)?.pop();
  if (block === undefined) block = Buffer.allocUnsafeSlow(capacity).buffer;
  else spareBytes -= capacity;
  lent.add(block);
  return Buffer.from(block, 0, size);
}

/** Does nothing for a buffer that is not part of a borrowed block. */
export function returnBlock({ buffer: block }: Buffer): void {
  if (!lent.delete(block) || spareBytes + block.byteLength > KEPT_BYTES) return;
  const sameSize = spare.get(block.byteLength) ?? [];
  spare.set(block.byteLength, sameSize);
  sameSize.push(block);
  spareBytes += block.byteLength;
  idleTimer.refresh();
}

/** What is transferred to a closed port is freed at once. Node 20 has no `ArrayBuffer.prototype.transfer`. */
const { port1: nowhere } = new MessageChannel();
nowhere.close();

/**
 * Gives up the memory of a buffer that nothing else refers to. Node reads a client into new memory each time. Freed
 * at once, the same memory serves the next read; left to the collector, every page of it is a page fault.
 */
export function release(buffer: Buffer): void {
  if (buffer.length < LARGE) return;
  const memory = buffer.buffer;
  if (memory.byteLength === buffer.length) nowhere.postMessage(undefined, [memory as ArrayBuffer]);
}
