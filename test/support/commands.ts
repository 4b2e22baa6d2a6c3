import { expect } from 'vitest';
import { Push, RespError } from './resp.js';

export const MODES = ['single', 'multi'];
export const ALL_MODES = [...MODES, 'cluster'];
export const PROTOCOLS = [2, 3];

/** Parses commands from text: `;` or a line break ends a command, and spaces separate its arguments. */
export const commands = (text) =>
  text
    .split(/[;\n]/)
    .filter((line) => line.trim() !== '')
    .map((line) => line.trim().split(' '));

/** Matches an error reply. */
export const failure = (pattern) => new RespError(expect.stringMatching(pattern));

/** The elements of a message, in either protocol. */
export const itemsOf = (value) => (value instanceof Push ? value.items : value);

/** The frames that arrive before the reply to an ECHO that is sent after `list`, as text. */
export async function framesAfter(client, list) {
  client.send(...list, ['ECHO', 'the end']);
  const frames = [];
  for (let frame = await client.frame(); frame.value !== 'the end'; frame = await client.frame()) {
    frames.push(frame.raw.toString('latin1'));
  }
  return frames;
}

export const range = (count) => Array.from({ length: count }, (_, i) => i);

export const names = (prefix, count) => Array.from({ length: count }, (_, i) => `${prefix}${i}`);
