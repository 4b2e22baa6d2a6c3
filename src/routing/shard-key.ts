import type { ShardKeyRule } from '../common/options.js';
import { NO_MATCH, PrefixRule } from './prefix-rule.js';

/**
 * Finds a key's shard key, the part of its name that decides its bucket. That is the {tag} if there is one,
 * or else the prefix that a keep-together rule matches, or else the whole key. `find` leaves its result in
 * `start`, `end` and `grouped`, so that it allocates nothing.
 */
export class ShardKeyFinder {
  start = 0;
  end = 0;
  /** The key has a tag or matches a rule, so other keys may share its shard key. */
  grouped = false;
  prefixes: readonly PrefixRule[] = [];
  /** Goes up when the keep-together rules change. */
  version = 0;
  private readonly open: number;
  private readonly close: number;
  /** 1 for each byte with which a key that matches a rule can start. */
  private readonly firstBytes = new Uint8Array(256);

  constructor(
    private readonly rule: ShardKeyRule,
    readonly delimiters: string,
  ) {
    this.open = delimiters.charCodeAt(0);
    this.close = delimiters.charCodeAt(1);
  }

  /** The tag rule and delimiters as text. Two finders with equal descriptions find the same tags. */
  get description(): string {
    return `${this.rule} ${this.delimiters}`;
  }

  /** Replaces the keep-together rules. */
  setPrefixes(texts: readonly string[]): void {
    if (texts.length === this.prefixes.length && texts.every((text, i) => this.prefixes[i]?.text === text))
      return;
    this.prefixes = texts.map((text) => new PrefixRule(text));
    this.version++;
    this.firstBytes.fill(this.prefixes.some(({ head }) => head === '') ? 1 : 0);
    for (const text of texts) this.firstBytes[text.charCodeAt(0)] = 1;
  }

  /** Returns a copy of this finder with other keep-together rules. */
  withPrefixes(texts: readonly string[]): ShardKeyFinder {
    const finder = new ShardKeyFinder(this.rule, this.delimiters);
    finder.setPrefixes(texts);
    return finder;
  }

  find(buffer: Buffer, start: number, end: number): void {
    this.start = start;
    this.end = end;
    this.grouped =
      this.findTag(buffer, start, end) ||
      (start < end && this.firstBytes[buffer[start] as number] === 1 && this.findPrefix(buffer, start, end));
  }

  /** Returns the shard key of a latin1 key, and sets `grouped`. */
  ofText(key: string): string {
    this.grouped = false;
    if (!key.includes(this.delimiters[0] as string) && !this.matchesRule(key)) return key;
    this.find(Buffer.from(key, 'latin1'), 0, key.length);
    return key.slice(this.start, this.end);
  }

  isGrouped(key: string): boolean {
    this.ofText(key);
    return this.grouped;
  }

  /** Whether a keep-together rule matches the key, even if the key has a tag, which takes precedence. */
  matchesRule(key: string): boolean {
    return this.firstBytes[key.charCodeAt(0)] === 1 && this.prefixes.some((rule) => rule.matches(key));
  }

  /** Returns the shard key as a latin1 string, with one character for each byte. Routing code calls this its name. */
  nameOf(key: Buffer): string {
    this.find(key, 0, key.length);
    return key.toString('latin1', this.start, this.end);
  }

  of(key: Buffer): Buffer {
    this.find(key, 0, key.length);
    return key.subarray(this.start, this.end);
  }

  private findTag(buffer: Buffer, start: number, end: number): boolean {
    let open = start;
    while (open < end && buffer[open] !== this.open) open++;
    if (open >= end - 1) return false;

    let close = end - 1;
    if (this.rule === 'cluster') {
      close = open + 1;
      while (close < end && buffer[close] !== this.close) close++;
      if (close === end || close === open + 1) return false;
    } else if (buffer[close] !== this.close) {
      return false;
    }
    this.start = open + 1;
    this.end = close;
    return true;
  }

  /** Uses the shortest match, because that keeps together all the keys that any longer match would. */
  private findPrefix(buffer: Buffer, start: number, end: number): boolean {
    let found = false;
    for (const rule of this.prefixes) {
      const matched = rule.match(buffer, start, end);
      if (matched === NO_MATCH || matched > this.end) continue;
      this.end = matched;
      found = true;
    }
    return found;
  }
}
