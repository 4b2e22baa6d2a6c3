/**
 * An error stops the proxy, loses data or prevents a failover. A warning makes such an outcome more likely. A
 * note says what could not be checked, or what needs no action yet.
 */
export type Severity = 'error' | 'warning' | 'note';

export interface Finding {
  readonly severity: Severity;
  /** The kind of finding. Codes are stable, so that scripts can rely on them. */
  readonly code: string;
  /** The server, bucket or setting concerned. */
  readonly subject: string;
  readonly problem: string;
  /** What the operator should do. The field has this name in the JSON output. */
  readonly mend: string;
}

const ORDER: readonly Severity[] = ['error', 'warning', 'note'];

/** Collects findings. If several have the same code and subject, the most severe is kept. */
export class Findings {
  private readonly found = new Map<string, Finding>();

  /** The findings, most severe first, in an order that does not depend on which server answered first. */
  get sorted(): Finding[] {
    return [...this.found.values()].sort(
      (a, b) =>
        ORDER.indexOf(a.severity) - ORDER.indexOf(b.severity) ||
        a.code.localeCompare(b.code) ||
        a.subject.localeCompare(b.subject),
    );
  }

  add(severity: Severity, code: string, subject: string, problem: string, remedy: string): void {
    const earlier = this.found.get(`${code} ${subject}`);
    if (earlier !== undefined && ORDER.indexOf(earlier.severity) < ORDER.indexOf(severity)) return;
    this.found.set(`${code} ${subject}`, { severity, code, subject, problem, mend: remedy });
  }
}
