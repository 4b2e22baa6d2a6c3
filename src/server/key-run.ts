import type { Call } from '../backend/call.js';
import type { CommandSpec } from '../commands/spec.js';
import type { RequestFrame } from '../resp/request-frame.js';
import { KeyList } from '../routing/key-list.js';
import { intentOf, LARGE_COMMAND, sendInTurn, takeSideLane } from './forward.js';
import type { Session } from './session.js';

/**
 * The way of nearly every command: one key, in an ordinary session. Those that a client has sent in a row are
 * routed together, so that their locations are fetched from memory side by side. Only one client's input is worked
 * on at a time, so one run serves all. It must be ended before anything else is done for that client.
 */
class KeyRun {
  private readonly keys = new KeyList();
  private readonly places: boolean[] = [];
  /** The others follow it in the client's reply queue. */
  private first: Call | undefined = undefined;

  /** `slot` must be the last in the reply queue. */
  add(session: Session, spec: CommandSpec, frame: RequestFrame, slot: Call): void {
    const { keys } = this;
    if (frame.buffer !== keys.buffer) {
      this.end(session);
      keys.buffer = frame.buffer;
      this.first = slot;
    }
    if (frame.size > LARGE_COMMAND) takeSideLane(session);
    this.places[keys.add(frame.argStart(spec.onlyKey), frame.argEnd(spec.onlyKey))] = spec.places;
  }

  end(session: Session): void {
    const { keys } = this;
    let slot = this.first;
    if (slot === undefined) return;
    try {
      keys.find(session.services.router);
      for (let i = 0; i < keys.count && slot !== undefined; i++, slot = slot.nextReply) {
        const home = keys.homes[i];
        if (home !== undefined && session.order.isEmpty) {
          session.send(home, slot);
        } else {
          const key = keys.buffer.subarray(keys.starts[i], keys.ends[i]);
          sendInTurn(session, [key], intentOf(session, this.places[i] as boolean), slot, [home]);
        }
      }
    } finally {
      keys.clear();
      this.first = undefined;
    }
  }
}

export const keyRun: KeyRun = new KeyRun();
