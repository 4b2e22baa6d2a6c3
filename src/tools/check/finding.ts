/**
 * An error stops the proxy, loses data or prevents a failover. A warning makes one of those likelier. A note
 * says what could not be looked at, or what needs no action yet.
 */
export type Severity = 'error' | 'warning' | 'note';

export interface Finding {
  readonly severity: Severity;
  /** The kind of finding. It is stable, for scripts. */
  readonly code: string;
  /** The server, bucket or setting concerned. */
  readonly subject: string;
  readonly problem: string;
  readonly mend: string;
}

const ORDER: readonly Severity[] = ['error', 'warning', 'note'];

/** Gathers findings. Of those with one code and subject, the most severe is kept. */
export class Findings {
  private readonly found = new Map<string, Finding>();

  /** The most severe first, in an order that does not depend on which server answered first. */
  get sorted(): Finding[] {
    return [...this.found.values()].sort(
      (a, b) =>
        ORDER.indexOf(a.severity) - ORDER.indexOf(b.severity) ||
        a.code.localeCompare(b.code) ||
        a.subject.localeCompare(b.subject),
    );
  }

  add(severity: Severity, code: string, subject: string, problem: string, mend: string): void {
    const earlier = this.found.get(`${code} ${subject}`);
    if (earlier !== undefined && ORDER.indexOf(earlier.severity) < ORDER.indexOf(severity)) return;
    this.found.set(`${code} ${subject}`, { severity, code, subject, problem, mend });
  }
}
