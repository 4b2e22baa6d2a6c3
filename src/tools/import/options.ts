import type { ProxyOptions } from '../../common/options.js';

/** What to do about a key that the target has already. */
export type ExistingKeyPolicy = 'stop' | 'replace' | 'skip';

export interface Lag {
  /** Bytes of the write stream that have arrived and are not in the target yet. */
  readonly bytes: number;
  /** How long the oldest of those bytes have waited. */
  readonly ms: number;
  /** False while the link is down or a new snapshot is arriving. The source may then be further ahead than `bytes`. */
  readonly linked: boolean;
  readonly commands: number;
}

export interface Reporter {
  /** Reports progress. `total` is 0 when it is not known. */
  progress(progress: { readonly what: string; readonly done: number; readonly total: number }): void;
  lag(lag: Lag): void;
  note(text: string): void;
}

export interface ImportOptions {
  /** The proxy that the keys are written through. */
  readonly proxy: Omit<ProxyOptions, 'listen' | 'listenTls' | 'trustClients'>;
  readonly existing: ExistingKeyPolicy;
  /** Whether to check the source and look for existing keys, but write nothing. */
  readonly dryRun?: boolean | undefined;
  /** Whether the buckets may evict keys to make room. */
  readonly allowEviction?: boolean | undefined;
  /** The limit on keys per second while a snapshot is copied. */
  readonly rate?: number | undefined;
  readonly signal: AbortSignal;
  readonly report: Reporter;
}

export interface ImportResult {
  /** Keys in the target that came from the source. */
  readonly keys: number;
  /** Keys of the source that were left out because the target had them. */
  readonly skipped: number;
  /** Keys of the last snapshot that had already expired. */
  readonly expired: number;
  readonly libraries: number;
  /** Writes that came after a snapshot. */
  readonly commands: number;
  /** False if the import was stopped before a snapshot had been copied completely. */
  readonly complete: boolean;
}
