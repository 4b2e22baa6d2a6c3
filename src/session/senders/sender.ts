import type { Call } from '../../backend/call.js';
import type { Home } from '../../routing/router.js';

/** Takes one client's calls to their homes by a way that is not always the direct one, and keeps their order. */
export interface Sender {
  send(home: Home, call: Call): void;
}
