import type { OutgoingTls } from '../common/access.js';
import type { ReplyTimeout } from './reply-timeout.js';

/** How the data path opens connections. */
export interface ConnectOptions {
  readonly tls: OutgoingTls | undefined;
  /** Shown by CLIENT LIST on the backend. */
  readonly clientName: string;
  /** Undefined when commands may take any time. */
  readonly timeout?: ReplyTimeout | undefined;
}
