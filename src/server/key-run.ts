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
  private readonly slots: (Call | undefined)[] = [];
  private readonly places: boolean[] = [];

  add(session: Session, spec: CommandSpec, frame: RequestFrame, slot: Call): void {
    if (frame.size > LARGE_COMMAND) takeSideLane(session);
    const i = this.keys.add(frame.buffer, frame.argStart(spec.onlyKey), frame.argEnd(spec.onlyKey));
    this.slots[i] = slot;
    this.places[i] = spec.places;
  }

  end(session: Session): void {
    const { keys, slots } = this;
    if (keys.count === 0) return;
    try {
      keys.find(session.services.router);
      for (let i = 0; i < keys.count; i++) {
        const slot = slots[i] as Call;
        const home = keys.homes[i];
        slots[i] = undefined;
        if (home !== undefined && session.order.isEmpty) {
          session.send(home, slot);
        } else {
          const key = slot.request.subarray(keys.starts[i], keys.ends[i]);
          sendInTurn(session, [key], intentOf(session, this.places[i] as boolean), slot, [home]);
        }
      }
    } finally {
      keys.clear();
    }
  }
}

export const keyRun: KeyRun = new KeyRun();
