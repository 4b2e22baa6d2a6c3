import type { Call } from '../backend/call.js';
import type { CommandSpec } from '../commands/spec.js';
import type { ProxySession } from '../handlers/context.js';
import { LARGE_COMMAND, useSlowConnections } from '../handlers/forward.js';
import type { RequestFrame } from '../resp/request-frame.js';
import { anyBucket } from '../routing/choose.js';
import { KeyList } from '../routing/key-list.js';
import { CommandPermit } from '../session/rights/permit.js';
import { frameIn } from '../session/rights/questions.js';

/**
 * The way of nearly every command: one key, in an ordinary session. Those that a client has sent in a row are
 * routed together, so that their locations are fetched from memory side by side. Only one client's input is worked
 * on at a time, so one run serves all. It must be ended before anything else is done for that client.
 */
export class KeyBatch {
  private readonly keys = new KeyList();
  private readonly specs: CommandSpec[] = [];
  /** The others follow it in the client's reply queue. */
  private first: Call | undefined = undefined;

  /** `slot` must be the last in the reply queue. */
  add(session: ProxySession, spec: CommandSpec, frame: RequestFrame, slot: Call): void {
    const { keys } = this;
    if (frame.buffer !== keys.buffer) {
      this.end(session);
      keys.buffer = frame.buffer;
      this.first = slot;
    }
    if (frame.size > LARGE_COMMAND) useSlowConnections(session);
    this.specs[keys.add(frame.argStart(spec.onlyKey), frame.argEnd(spec.onlyKey))] = spec;
  }

  end(session: ProxySession): void {
    const { keys } = this;
    let slot = this.first;
    if (slot === undefined) return;
    try {
      keys.find(session.context.router);
      for (let i = 0; i < keys.count; ) {
        const home = keys.homes[i];
        if (home !== undefined && session.order.isEmpty) {
          session.send(home, slot);
          i++;
          slot = slot.nextReply as Call;
        } else {
          const slots = this.queue(session, i, slot);
          i += slots.length;
          slot = slots.at(-1)?.nextReply as Call;
        }
      }
    } finally {
      keys.clear();
      this.first = undefined;
    }
  }

  /** Queues the command at `from`, with those after it that can be looked up along with it. Returns their slots. */
  private queue(session: ProxySession, from: number, first: Call): Call[] {
    const { keys, specs } = this;
    const spec = specs[from] as CommandSpec;
    let allowed: CommandSpec | undefined;
    const needsPermit = (i: number): boolean => {
      const its = specs[i] as CommandSpec;
      if (!its.places || its === allowed || keys.homes[i] !== undefined) return false;
      if (session.rights.allowsAll(its)) allowed = its;
      return its !== allowed;
    };
    const permit = needsPermit(from)
      ? new CommandPermit(session, [{ spec, frame: frameIn(first) }])
      : undefined;
    let to = from + 1;
    while (permit === undefined && to < keys.count && specs[to]?.places === spec.places && !needsPermit(to))
      to++;

    // Not array literals: V8 learns to put those among its long-lived objects, where they keep the calls alive.
    const known = keys.homes.slice(from, to);
    const names = known.map((_, i) => keys.buffer.subarray(keys.starts[from + i], keys.ends[from + i]));
    let next = first;
    const slots = known.map(() => {
      const slot = next;
      next = slot.nextReply as Call;
      return slot;
    });
    session.order.routeBatch(
      names,
      spec.places ? 'place' : 'read',
      known,
      (i, result) => {
        const slot = slots[i] as Call;
        try {
          if (result instanceof Error) throw result;
          session.send(result ?? anyBucket(session.context.router), slot);
        } catch (problem) {
          session.failUnsent(slot, problem);
        }
      },
      permit,
    );
    return slots;
  }
}
