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

/** Gathers findings, each once. */
export class Findings {
  private readonly found = new Map<string, Finding>();

  /** The most severe first, in an order that does not depend on which server answered first. */
  get sorted(): Finding[] {
    const order: Severity[] = ['error', 'warning', 'note'];
    return [...this.found.values()].sort(
      (a, b) =>
        order.indexOf(a.severity) - order.indexOf(b.severity) ||
        a.code.localeCompare(b.code) ||
        a.subject.localeCompare(b.subject),
    );
  }

  add(severity: Severity, code: string, subject: string, problem: string, mend: string): void {
    this.found.set(`${code} ${subject}`, { severity, code, subject, problem, mend });
  }
}
