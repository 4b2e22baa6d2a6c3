/**
 * Manages the memory of large values. V8 runs a full garbage collection for every 64 MB of buffers that
 * survive a minor collection, which is costly with large values. Replies are therefore stored in reusable
 * blocks, and a command's buffer is freed once the command is answered. Both steps are optional, and are
 * taken only where nothing else can refer to the memory.
 */
import { Buffer } from 'node:buffer';
import { MessageChannel } from 'node:worker_threads';

/** A buffer of at least this size is worth reusing or freeing explicitly. */
export const LARGE_BUFFER_BYTES = 4 * 1024;
const MAX_SPARE_BYTES = 128 * 1024 * 1024;
/** The spare blocks are dropped when no block has been returned for this long. */
const IDLE_MS = 2000;

/** The spare blocks, keyed by size. */
const spare = new Map<number, ArrayBufferLike[]>();
const borrowed = new WeakSet<ArrayBufferLike>();
let spareBytes = 0;

const idleTimer = setTimeout(() => {
  spare.clear();
  spareBytes = 0;
}, IDLE_MS).unref();

/** Returns an uninitialised buffer of `size` bytes, in a spare block if there is one. */
export function borrowBlock(size: number): Buffer {
  const capacity = LARGE_BUFFER_BYTES * Math.ceil(size / LARGE_BUFFER_BYTES);
  let block = spare.get(capacity)?.pop();
  if (block === undefined) block = Buffer.allocUnsafeSlow(capacity).buffer;
  else spareBytes -= capacity;
  borrowed.add(block);
  return Buffer.from(block, 0, size);
}

/** Keeps a borrowed block for reuse. Does nothing for a buffer that is not part of a borrowed block. */
export function returnBlock({ buffer: block }: Buffer): void {
  if (!borrowed.delete(block) || spareBytes + block.byteLength > MAX_SPARE_BYTES) return;
  const sameSize = spare.get(block.byteLength) ?? [];
  spare.set(block.byteLength, sameSize);
  sameSize.push(block);
  spareBytes += block.byteLength;
  idleTimer.refresh();
}

/** Memory transferred to a closed port is freed at once. Node 20 has no `ArrayBuffer.prototype.transfer`. */
const { port1: closedPort } = new MessageChannel();
closedPort.close();

/**
 * Frees the memory of a large buffer that nothing else refers to. Node allocates new memory for each read from a
 * client. Memory that is freed at once serves the next read, whereas fresh memory costs a page fault for every page.
 */
export function freeBuffer(buffer: Buffer): void {
  if (buffer.length < LARGE_BUFFER_BYTES) return;
  const memory = buffer.buffer;
  if (memory.byteLength === buffer.length) closedPort.postMessage(undefined, [memory as ArrayBuffer]);
}
