/** Runs a command such as MGET as one command for each bucket that has some of its keys. */
import { Buffer } from 'node:buffer';
import { Call, SEVERAL_KEYS } from '../backend/call.js';
import { wrongArity } from '../commands/errors.js';
import type { Command } from '../commands/spec.js';
import { copyBytes, viewOf } from '../common/bytes.js';
import { allocateInSlab, SLAB_BYTES } from '../io/read-buffers.js';
import { ARRAY, LF } from '../resp/bytes.js';
import { error } from '../resp/encode.js';
import { ReplyScanner } from '../resp/reply-scanner.js';
import { anyBucket } from '../routing/choose.js';
import type { Home, Homes } from '../routing/router.js';
import { CommandPermit } from '../session/rights/permit.js';
import type { ProxySession } from './context.js';
import { merge } from './fan-out/merge.js';

const scanner = new ReplyScanner();

interface Part {
  readonly home: Home;
  /** The argument indexes of this part's keys. */
  readonly keys: number[];
  call: Call | undefined;
  view: DataView | undefined;
  /** The offset in the part's reply of the next element to copy. */
  position: number;
}

interface Division {
  readonly parts: readonly Part[];
  /** For each key of the command, the part that has it. */
  readonly owners: readonly Part[];
}

export function split(session: ProxySession, command: Command, slot: Call): void {
  const { spec, frame } = command;
  if ((frame.count - 1) % spec.keyStep !== 0) {
    slot.answer(error(wrongArity(spec.name)));
    return;
  }
  const keys = spec.keys(frame);
  const intent = spec.mayCreateKey || session.tracking !== undefined ? 'place' : 'read';
  session.dispatchQueue.routeEach(
    frame,
    keys,
    intent,
    (result) => {
      try {
        if (result instanceof Error) throw result;
        if (spec.repeatable) session.tracking?.noteRead(keys.map((key) => frame.arg(key)));
        sendParts(session, command, slot, divide(session, keys, result));
      } catch (problem) {
        session.failUnsent(slot, problem);
      }
    },
    new CommandPermit(session, [command]),
  );
}

function divide(session: ProxySession, keys: readonly number[], homes: Homes): Division {
  // Keys with no location join another part, since any bucket can answer that they are missing.
  const fallback = homes.find((home) => home !== undefined) ?? anyBucket(session.context.router);
  const parts = new Map<Home, Part>();
  const owners = new Array<Part>(keys.length);
  for (let i = 0; i < keys.length; i++) {
    const home = homes[i] ?? fallback;
    let part = parts.get(home);
    if (part === undefined) {
      part = { home, keys: [], call: undefined, view: undefined, position: 0 };
      parts.set(home, part);
    }
    part.keys.push(keys[i] as number);
    owners[i] = part;
  }
  return { parts: [...parts.values()], owners };
}

function sendParts(session: ProxySession, command: Command, slot: Call, division: Division): void {
  const { parts, owners } = division;
  if (parts.length === 1) {
    if (owners.length > 1) slot.flags |= SEVERAL_KEYS;
    session.send((parts[0] as Part).home, slot);
    return;
  }
  let waiting = parts.length;
  let unsent = 0;
  for (const part of parts) {
    const flags = slot.flags | (part.keys.length > 1 ? SEVERAL_KEYS : 0);
    const call = Call.of([requestOf(command, part.keys)], flags, () => {
      if (call.failure === 'denied') session.onLoginRefused();
      slot.begun = true;
      if (call.failure === 'unsent' && ++unsent === parts.length) slot.failure = 'unsent';
      if (--waiting > 0) return;
      try {
        if (parts.some((it) => it.call?.failure !== undefined)) session.noteOwnError(slot);
        answer(command, slot, division);
      } catch (problem) {
        session.crash(problem);
      }
    });
    part.call = call;
    session.send(part.home, call);
  }
}

/** Builds the command with only these keys, from the bytes that the client sent. */
function requestOf({ spec, frame }: Command, keys: readonly number[]): Buffer {
  const from = (key: number): number => frame.argEnd(key - 1) + 2;
  const to = (key: number): number => frame.argEnd(key + spec.keyStep - 1) + 2;
  const header = `*${1 + keys.length * spec.keyStep}\r\n$${spec.name.length}\r\n${spec.name}\r\n`;

  const request = Buffer.allocUnsafe(keys.reduce((size, key) => size + to(key) - from(key), header.length));
  let position = request.write(header, 'latin1');
  const [source, target] = [viewOf(frame.buffer), viewOf(request)];
  for (const key of keys) position = copyBytes(source, from(key), to(key), target, position);
  return request;
}

function answer({ spec }: Command, slot: Call, { parts, owners }: Division): void {
  const calls = parts.map(({ call }) => call as Call);
  if (spec.merge !== 'concatenate' || calls.some((call) => call.replyType !== ARRAY)) {
    slot.answer(
      merge(
        spec.merge,
        calls.map((call) => call.replyBytes()),
      ),
    );
    return;
  }

  const header = `*${owners.length}\r\n`;
  let size = header.length;
  for (const part of parts) {
    const call = part.call as Call;
    if (call.earlierPieces !== undefined) call.replyBytes();
    part.view = viewOf(call.reply);
    part.position = call.reply.indexOf(LF, call.replyStart) + 1;
    size += call.replyEnd - part.position;
  }
  const slab = size <= SLAB_BYTES ? allocateInSlab(size) : undefined;
  const merged = slab?.buffer ?? Buffer.allocUnsafe(size);
  const start = slab === undefined ? 0 : slab.used - size;
  const end = interleave(owners, viewOf(merged), start + merged.write(header, start, 'latin1'));
  if (end < 0)
    slot.setReply(error(`ERR a bucket's reply to '${spec.name}' does not have one element for each key`));
  else slot.setLastPiece(merged, start, end, slab);
  slab?.release();
  for (const call of calls) call.releaseReply();
  slot.settle();
}

/** Copies the parts' elements in the order of the keys. Returns the end offset, or -1 if an element is missing. */
function interleave(owners: readonly Part[], target: DataView, at: number): number {
  let position = at;
  for (const part of owners) {
    const { reply, replyEnd } = part.call as Call;
    const end = scanner.scan(reply, part.position, replyEnd);
    if (end < 0) {
      scanner.reset();
      return -1;
    }
    position = copyBytes(part.view as DataView, part.position, end, target, position);
    part.position = end;
  }
  return position;
}
