export type ShardKeyRule = 'cluster' | 'suffix';

/** Finds the part of a key that decides its bucket. The result is left in `start` and `end`: no allocation. */
export class ShardKeyFinder {
  start = 0;
  end = 0;
  private readonly open: number;
  private readonly close: number;

  constructor(
    private readonly rule: ShardKeyRule,
    readonly delimiters: string,
  ) {
    this.open = delimiters.charCodeAt(0);
    this.close = delimiters.charCodeAt(1);
  }

  /** The same for all who cut keys alike. */
  get description(): string {
    return `${this.rule} ${this.delimiters}`;
  }

  find(buffer: Buffer, start: number, end: number): void {
    this.start = start;
    this.end = end;

    let open = start;
    while (open < end && buffer[open] !== this.open) open++;
    if (open >= end - 1) return;

    let close = end - 1;
    if (this.rule === 'cluster') {
      close = open + 1;
      while (close < end && buffer[close] !== this.close) close++;
      if (close === end || close === open + 1) return;
    } else if (buffer[close] !== this.close) {
      return;
    }
    this.start = open + 1;
    this.end = close;
  }

  /** For a key that has one character for each byte. */
  ofText(key: string): string {
    if (!key.includes(this.delimiters[0] as string)) return key;
    this.find(Buffer.from(key, 'latin1'), 0, key.length);
    return key.slice(this.start, this.end);
  }

  /** The shard key with one character for each byte. */
  nameOf(key: Buffer): string {
    this.find(key, 0, key.length);
    return key.toString('latin1', this.start, this.end);
  }

  of(key: Buffer): Buffer {
    this.find(key, 0, key.length);
    return key.subarray(this.start, this.end);
  }
}
