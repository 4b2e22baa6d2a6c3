import type { OutgoingTls } from '../common/access.js';
import type { ReplyTimeout } from './reply-timeout.js';

/** The options for the connections that carry clients' commands. */
export interface ConnectOptions {
  readonly tls: OutgoingTls | undefined;
  /** The connection's name in CLIENT LIST. */
  readonly clientName: string;
  /** Enforces `backend-timeout`. Undefined when commands have no time limit. */
  readonly timeout?: ReplyTimeout | undefined;
}
