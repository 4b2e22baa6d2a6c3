/** Builds questions. A question is a request that is sent as a dry run, to learn whether a user may run it. */
import { randomBytes } from 'node:crypto';
import type { Call } from '../../backend/call.js';
import type { Command } from '../../commands/spec.js';
import { CR } from '../../resp/bytes.js';
import { type Bytes, request } from '../../resp/encode.js';
import { RequestFrame } from '../../resp/request-frame.js';

/** Values are truncated to this length, since no right depends on a value. */
const MAX_VALUE_BYTES = 256;
/** A command with more arguments than this is used as a question unchanged. */
const MAX_ARGUMENTS = 10_000;

const RANDOM_NAME = randomBytes(16).toString('hex');

/** The commands whose required rights depend on more than their name and keys. */
const IRREGULAR = /^(sort|georadius|migrate|select|[ps]?subscribe)/;
/** The options with which a command needs the most rights to its key. */
const OPTIONS_NEEDING_ALL_RIGHTS: Readonly<Record<string, readonly string[]>> = {
  set: ['GET'],
  bitfield: ['INCRBY', 'u1', '0', '0'],
};

/** Returns the indexes of the arguments that ACL patterns must match: the keys, or the channel of a message. */
export function keyOrChannelIndexes({ spec, frame }: Command): number[] {
  return spec.name === 'publish' || spec.name === 'spublish' ? [1] : spec.keys(frame);
}

/**
 * Returns a request that needs the same rights as the command. The request is a copy, unless the command has
 * more than MAX_ARGUMENTS arguments.
 */
export function questionFor(command: Command): Buffer {
  const { spec, frame } = command;
  if (frame.count > MAX_ARGUMENTS) return frame.bytes();
  if (frame.size <= 4 * MAX_VALUE_BYTES || IRREGULAR.test(spec.name)) return Buffer.from(frame.bytes());
  const whole = new Set([1, ...keyOrChannelIndexes(command)]);
  return request(frame.args().map((arg, i) => (whole.has(i) ? arg : arg.subarray(0, MAX_VALUE_BYTES))));
}

/**
 * Returns questions that Redis allows all of only if the user may run the command on any key. The list is
 * empty when no such questions exist.
 */
export function questionsForAnyKey(command: Command): Buffer[] {
  const { spec, frame } = command;
  const count = spec.route === 'split' ? 1 + spec.keyStep : frame.count;
  if (count > MAX_ARGUMENTS || IRREGULAR.test(spec.name)) return [];
  const replacing = (indexes: ReadonlySet<number>, name: string): Buffer => {
    const args = Array.from(
      { length: count },
      (_, i): Bytes => (indexes.has(i) ? name : frame.arg(i).subarray(0, MAX_VALUE_BYTES)),
    );
    return request([...args, ...(OPTIONS_NEEDING_ALL_RIGHTS[spec.name] ?? [])]);
  };
  const names = new Set(spec.route === 'split' ? [1] : keyOrChannelIndexes(command));
  // Only a pattern that allows every key matches both the empty name and a random one.
  const questions = [replacing(names, ''), replacing(names, RANDOM_NAME)];
  // A rule such as `+fcall|name` allows a command for one first argument only.
  if (count > 1 && !names.has(1) && !spec.name.includes('|'))
    questions.push(replacing(new Set([1]), RANDOM_NAME));
  return questions;
}

/** Returns whether Redis refused a command because of its keys, and not because of its name. */
export function isAboutKeys({ message }: Error): boolean {
  return /^NOPERM .*permissions to access/.test(message);
}

/**
 * Parses the command that a reply slot holds. If the slot has `largeChunks`, the arguments after the key are
 * left empty.
 */
export function frameIn({ request: buffer, start, end, largeChunks }: Call): RequestFrame {
  let position = start;
  const header = (): number => {
    const from = position + 1;
    position = buffer.indexOf(CR, from) + 2;
    return Number(buffer.toString('latin1', from, position - 2));
  };
  const count = header();
  const offsets: number[] = [];
  for (let i = 0; i < (largeChunks === undefined ? count : 2); i++) {
    const size = header();
    offsets.push(position - start, position - start + size);
    position += size + 2;
  }
  const frame = new RequestFrame(buffer, start, end, count, offsets);
  if (largeChunks === undefined) return frame;
  return RequestFrame.of(Array.from({ length: count }, (_, i) => (i < 2 ? frame.arg(i) : '')));
}
