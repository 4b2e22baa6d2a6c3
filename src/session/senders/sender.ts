import type { Call } from '../../backend/call.js';
import type { Home } from '../../routing/router.js';

/** Sends one client's calls, in order, when they may have to follow cluster redirections or go to replicas. */
export interface Sender {
  send(home: Home, call: Call): void;
}
