import type { Address } from '../../common/address.js';
import { messageOf } from '../../common/errors.js';
import type { ProxyOptions } from '../../common/options.js';
import { ControlClient, isAccessError, isReplyError } from '../../topology/control-client.js';
import { Findings, type Severity } from './finding.js';

export interface CheckOptions extends Omit<ProxyOptions, 'log'> {
  /** How long one server may take to answer. */
  readonly timeoutMs: number;
}

export type ServerKind = 'redis' | 'sentinel';

/** Holds the settings and findings of one run of `keyferry check`, and sends its commands to servers. */
export class CheckRun {
  readonly findings: Findings = new Findings();
  /** The servers that have answered. */
  readonly answered: Record<ServerKind, Set<string>> = { redis: new Set(), sentinel: new Set() };

  constructor(readonly options: CheckOptions) {}

  /** Runs `work` on a new connection, within the time limit. Returns the error if `work` fails. */
  async ask<T>(
    kind: ServerKind,
    address: Address,
    work: (client: ControlClient) => Promise<T>,
    access = this.options[`${kind}Access`],
  ): Promise<T | Error> {
    const client = new ControlClient(address, access);
    try {
      const result = await client.within(this.options.timeoutMs, work(client));
      this.answered[kind].add(`${address.host} ${address.port}`);
      return result;
    } catch (error) {
      return new Error(messageOf(error));
    } finally {
      client.close();
    }
  }

  /** Reports a server that could not be asked. `severity` applies if the server is only unreachable. */
  reportFailure(kind: ServerKind, subject: string, { message }: Error, severity: Severity): void {
    const { findings } = this;
    if (message.includes('NOPERM')) {
      findings.add('error', 'missing-rights', subject, message, GRANT_RIGHTS_ADVICE);
    } else if (isAccessError(message)) {
      const remedy = `Correct ${kind}-username and ${kind}-password, or give this server that user.`;
      findings.add('error', 'credentials', subject, `refuses the credentials: ${message}`, remedy);
    } else if (/certificate|\bSSL\b|\bTLS\b/i.test(message)) {
      const remedy = `Compare ${kind}-tls and the ${kind}-tls-*-file settings with the server's. Its certificate must name the host by which it is known.`;
      findings.add('error', 'tls', subject, `TLS fails: ${message.trim()}`, remedy);
    } else if (message.startsWith('ERR unknown command')) {
      const remedy =
        'Give sentinel-addr the port of a Sentinel, usually 26379, and not that of a Redis server.';
      findings.add(
        'error',
        'wrong-server',
        subject,
        `is not what it is taken for: ${message.trim()}`,
        remedy,
      );
    } else {
      const remedy = `Start it, or open the way to it from this machine. If it runs, see that it is not stalled and that ${kind}-tls matches its port.`;
      findings.add(severity, `${kind}-unreachable`, subject, `cannot be asked: ${message}`, remedy);
    }
  }
}

export const GRANT_RIGHTS_ADVICE =
  "Add the rights to the proxy's user with ACL SETUSER; docs/guides/secure.md lists them.";

/** Resolves to undefined if the server replies with an error. A broken connection still rejects. */
export function unlessRefused<T>(reply: Promise<T>): Promise<T | undefined> {
  return reply.catch((error) => {
    if (isReplyError(error)) return undefined;
    throw error;
  });
}
