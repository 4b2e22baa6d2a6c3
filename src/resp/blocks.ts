/**
 * Memory for large values, used again and again. V8 runs a full collection for every 64 MB of buffers that outlive
 * a minor one, which took half of the proxy's time with values of 1 MB. A block that is never returned is simply
 * collected, so returning one is always optional, and is only done where nothing else can still refer to it.
 */

const SMALLEST = 128 * 1024;
export const LARGEST_BLOCK = 4 * 1024 * 1024;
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
  const capacity = SMALLEST * Math.ceil(size / SMALLEST);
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
