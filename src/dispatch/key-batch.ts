import type { Call } from '../backend/call.js';
import type { CommandSpec } from '../commands/spec.js';
import type { ProxySession } from '../handlers/context.js';
import { LARGE_COMMAND_BYTES, useSlowConnections } from '../handlers/forward.js';
import type { RequestFrame } from '../resp/request-frame.js';
import { anyBucket } from '../routing/choose.js';
import { KeyList } from '../routing/key-list.js';
import { CommandPermit } from '../session/rights/permit.js';
import { frameIn } from '../session/rights/questions.js';

/**
 * The fast path, which nearly every command takes. It collects a client's consecutive single-key commands and
 * routes them together, so that the CPU fetches their cached locations from memory in parallel.
 *
 * Only one client's input is processed at a time, so one KeyBatch serves all clients. It must be flushed
 * before anything else is done for that client.
 */
export class KeyBatch {
  private readonly keys = new KeyList();
  private readonly specs: CommandSpec[] = [];
  /** The slot of the batch's first command. The other slots follow it in the client's reply queue. */
  private first: Call | undefined = undefined;

  /** Adds a command to the batch. `slot` must be the last slot in the reply queue. */
  add(session: ProxySession, spec: CommandSpec, frame: RequestFrame, slot: Call): void {
    const { keys } = this;
    if (frame.buffer !== keys.buffer) {
      this.flush(session);
      keys.buffer = frame.buffer;
      this.first = slot;
    }
    if (frame.size > LARGE_COMMAND_BYTES) useSlowConnections(session);
    this.specs[keys.add(frame.argStart(spec.singleKeyIndex), frame.argEnd(spec.singleKeyIndex))] = spec;
  }

  /**
   * Sends each command whose location is cached. A cache miss, and every command behind it, goes to the
   * session's `DispatchQueue`, which waits for the locator and keeps the order.
   */
  flush(session: ProxySession): void {
    const { keys } = this;
    let slot = this.first;
    if (slot === undefined) return;
    try {
      keys.find(session.context.router);
      for (let i = 0; i < keys.count; ) {
        const home = keys.homes[i];
        if (home !== undefined && session.dispatchQueue.isEmpty) {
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

  /** Queues the command at `from`, with the following commands that can share its lookup. Returns their slots. */
  private queue(session: ProxySession, from: number, first: Call): Call[] {
    const { keys, specs } = this;
    const spec = specs[from] as CommandSpec;
    let allowed: CommandSpec | undefined;
    const needsPermit = (i: number): boolean => {
      const keySpec = specs[i] as CommandSpec;
      if (!keySpec.mayCreateKey || keySpec === allowed || keys.homes[i] !== undefined) return false;
      if (session.rights.allowsAll(keySpec)) allowed = keySpec;
      return keySpec !== allowed;
    };
    const permit = needsPermit(from)
      ? new CommandPermit(session, [{ spec, frame: frameIn(first) }])
      : undefined;
    let to = from + 1;
    while (
      permit === undefined &&
      to < keys.count &&
      specs[to]?.mayCreateKey === spec.mayCreateKey &&
      !needsPermit(to)
    )
      to++;

    // Avoid array literals here: V8 learns to allocate them in the old generation, where they keep the calls alive.
    const known = keys.homes.slice(from, to);
    const keyBuffers = known.map((_, i) => keys.buffer.subarray(keys.starts[from + i], keys.ends[from + i]));
    let next = first;
    const slots = known.map(() => {
      const slot = next;
      next = slot.nextReply as Call;
      return slot;
    });
    session.dispatchQueue.routeBatch(
      keyBuffers,
      spec.mayCreateKey ? 'place' : 'read',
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
