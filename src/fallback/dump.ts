/** Compares a DUMP payload with a string, for a Redis user that may not run GETRANGE. */

const STRING_TYPE = 0;
/** The two high bits of a length's first byte. */
const [SIX_BITS, FOURTEEN_BITS, ENCODED] = [0, 1, 3];
const THIRTY_TWO_BITS = 0x80;
/** Encodings 0 to 2 are integers of 1, 2 and 4 bytes, and encoding 3 is LZF. */
const LZF = 3;
/** An LZF control byte below this starts a run of literal bytes. */
const FIRST_COPY = 32;
const LONG_COPY = 7;

function lengthAt(payload: Buffer, at: number): [length: number, end: number] {
  const first = payload.readUInt8(at);
  if (first >> 6 === SIX_BITS) return [first, at + 1];
  if (first >> 6 === FOURTEEN_BITS) return [payload.readUInt16BE(at) & 0x3fff, at + 2];
  return [first === THIRTY_TWO_BITS ? payload.readUInt32BE(at + 1) : Number.NaN, at + 5];
}

function decompress(packed: Buffer, size: number): string {
  const plain = Buffer.alloc(size);
  for (let from = 0, to = 0; from < packed.length; ) {
    const control = packed[from++] as number;
    if (control < FIRST_COPY) {
      to += packed.copy(plain, to, from, from + control + 1);
      from += control + 1;
      continue;
    }
    const count = 2 + (control >> 5) + (control >> 5 === LONG_COPY ? (packed[from++] as number) : 0);
    const distance = 1 + (control % FIRST_COPY) * 256 + (packed[from++] as number);
    // The copy goes byte by byte, because its source may overlap its output.
    for (const end = to + count; to < end; to++) plain[to] = plain[to - distance] as number;
  }
  return plain.toString('latin1');
}

/** Whether the payload is a dump of `value`, which is a latin1 string. */
export function isDumpOf(payload: Buffer, value: string): boolean {
  if (payload[0] !== STRING_TYPE) return false;
  const first = payload.readUInt8(1);
  if (first >> 6 !== ENCODED) {
    const [length, start] = lengthAt(payload, 1);
    return length === value.length && payload.toString('latin1', start, start + length) === value;
  }
  const encoding = first & 0x3f;
  if (encoding !== LZF) return encoding < LZF && String(payload.readIntLE(2, 2 ** encoding)) === value;
  const [packedSize, next] = lengthAt(payload, 2);
  const [size, start] = lengthAt(payload, next);
  return size === value.length && decompress(payload.subarray(start, start + packedSize), size) === value;
}
