import type { ProxyOptions } from '../../common/options.js';

/** What to do about a key that the target has already. */
export type Existing = 'stop' | 'replace' | 'skip';

export interface Lag {
  /** Bytes of the write stream that have arrived and are not in the target yet. */
  readonly bytes: number;
  /** How long the oldest of them have waited. */
  readonly ms: number;
  /** While the link is down or a new snapshot is on its way, the source may be further ahead than that. */
  readonly linked: boolean;
  readonly commands: number;
}

export interface Reporter {
  /** `total` is 0 when it is not known. */
  progress(progress: { readonly what: string; readonly done: number; readonly total: number }): void;
  lag(lag: Lag): void;
  note(text: string): void;
}

export interface ImportOptions {
  /** The proxy that the keys are written through. */
  readonly proxy: Omit<ProxyOptions, 'listen' | 'listenTls' | 'trustClients'>;
  readonly existing: Existing;
  /** Check the source and look for existing keys, but write nothing. */
  readonly dryRun?: boolean | undefined;
  /** The buckets may evict keys to make room. */
  readonly allowEviction?: boolean | undefined;
  /** The most keys a second, while a snapshot is copied. */
  readonly rate?: number | undefined;
  readonly signal: AbortSignal;
  readonly report: Reporter;
}

export interface ImportResult {
  /** Keys in the target that came from the source. */
  readonly keys: number;
  /** Keys of the source that were left out because the target had them. */
  readonly skipped: number;
  /** Keys of the last snapshot whose time had passed. */
  readonly expired: number;
  readonly libraries: number;
  /** Writes that came after a snapshot. */
  readonly commands: number;
  /** False when it was stopped before a snapshot had been copied whole. */
  readonly complete: boolean;
}
