import type { Progress } from '../admin/job.js';

const BAR_WIDTH = 30;
const TERMINAL_INTERVAL_MS = 100;
/** Reports to a file are less frequent, because each adds a line. */
const FILE_INTERVAL_MS = 2000;

export const formatCount = (count: number): string => Math.round(count).toLocaleString('en-US');

export const counted = (count: number, one: string, many = `${one}s`): string =>
  `${formatCount(count)} ${count === 1 ? one : many}`;

/** Shows a long command's progress: a bar on a terminal, and otherwise a line at intervals. */
export class ProgressDisplay {
  private readonly startedAt = performance.now();
  private shownAt = Number.NEGATIVE_INFINITY;
  private barIsOpen = false;

  constructor(
    private readonly write: (text: string) => void,
    private readonly terminal: boolean = process.stderr.isTTY,
  ) {}

  show({ what, done, total }: Progress): void {
    const now = performance.now();
    if (now - this.shownAt < (this.terminal ? TERMINAL_INTERVAL_MS : FILE_INTERVAL_MS)) return;
    this.shownAt = now;
    const share = total > 0 ? Math.min(done / total, 1) : 0;
    const rate = formatCount((1000 * done) / (now - this.startedAt));
    const text = `${formatCount(done)} of ${formatCount(total)} ${what} (${Math.floor(100 * share)}%), ${rate} a second`;
    this.barIsOpen = this.terminal;
    this.write(
      this.terminal ? `\r\x1b[K[${'#'.repeat(share * BAR_WIDTH).padEnd(BAR_WIDTH)}] ${text}` : `${text}\n`,
    );
  }

  /** Erases the bar, to make room for other output. */
  clear(): void {
    if (this.barIsOpen) this.write('\r\x1b[K');
    this.barIsOpen = false;
  }
}
