import type { CommandSpec } from '../commands/spec.js';
import type { ProxySession } from '../handlers/context.js';
import type { CommandKind } from '../metrics/metrics.js';
import { ERROR } from '../resp/bytes.js';
import type { RequestFrame } from '../resp/request-frame.js';

function kindOf({ route, repeatable }: CommandSpec): CommandKind {
  if (route !== 'keyed' && route !== 'split') return 'other';
  return repeatable ? 'read' : 'write';
}

/** Measures the latency of the command that has just started, and records one of its keys for the hot-key list. */
export function sample(session: ProxySession, spec: CommandSpec | undefined, frame: RequestFrame): void {
  const { meter } = session.context;
  const weight = meter.takeSample();
  const slot = session.replies.tail;
  // Blocking commands wait as long as the client asks, so their latency says nothing about the servers.
  if (weight === 0 || spec === undefined || spec.route === 'blocking' || spec.name.startsWith('wait')) return;
  // Skip a command that was answered at once, or that has no slot yet.
  if (slot === undefined || slot.done || slot.request !== frame.buffer || slot.start !== frame.start) return;

  const keys = spec.singleKeyIndex > 0 ? [spec.singleKeyIndex] : spec.keys(frame);
  const index = keys[Math.floor(Math.random() * keys.length)];
  // Copy the key, because the buffer of a large command is released after the reply.
  const key = index === undefined ? undefined : Buffer.from(frame.arg(index));
  const startedAt = performance.now();
  void slot.whenSettled().then(() => {
    meter.recordLatency(kindOf(spec), (performance.now() - startedAt) / 1000, weight);
    // A client that Redis refuses must not get its key names onto the status page.
    if (key !== undefined && slot.replyType !== ERROR) meter.hotKeys.add(key, weight * keys.length);
  });
}
