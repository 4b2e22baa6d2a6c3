/** Looks inside complete replies without building values, so that their parts can be passed on as bytes. */
import { ARRAY, BULK, CR, ERROR, MAP, NULL, SET, VERBATIM } from './bytes.js';
import { aggregate } from './encode.js';
import { INCOMPLETE, ReplyScanner } from './reply-scanner.js';

const scanner = new ReplyScanner();
const VERBATIM_PREFIX = 'txt:'.length;

/** Splits the buffer, from `start` to its end, into complete frames. */
export function framesOf(buffer: Buffer, start = 0): Buffer[] {
  const frames: Buffer[] = [];
  for (let position = start; position < buffer.length; ) {
    const end = scanner.scan(buffer, position, buffer.length);
    if (end === INCOMPLETE) {
      scanner.reset();
      throw new Error('a reply ends in the middle of a frame');
    }
    frames.push(buffer.subarray(position, end));
    position = end;
  }
  return frames;
}

/** Returns the elements of an array, set, push or map. A map's names and values alternate. */
export function elementsOf(frame: Buffer): Buffer[] {
  return framesOf(frame, frame.indexOf(CR) + 2);
}

/** Returns the content of a string, number or error as a latin1 string. */
export function textOf(frame: Buffer): string {
  const body = frame.indexOf(CR) + 2;
  if (frame[0] === BULK) return frame.toString('latin1', body, frame.length - 2);
  if (frame[0] === VERBATIM) return frame.toString('latin1', body + VERBATIM_PREFIX, frame.length - 2);
  return frame.toString('latin1', 1, body - 2);
}

export const numberOf = (frame: Buffer): number => Number(textOf(frame));

export const isError = (frame: Buffer): boolean => frame[0] === ERROR;

export function isErrorWith(frame: Buffer, ...codes: readonly string[]): boolean {
  return isError(frame) && codes.some((code) => frame.toString('latin1', 1, 1 + code.length) === code);
}

export function isNil(frame: Buffer): boolean {
  return frame[0] === NULL || (frame.length === 5 && /^[$*]-1/.test(frame.toString('latin1')));
}

export const isAggregate = (frame: Buffer): boolean =>
  (frame[0] === ARRAY || frame[0] === SET || frame[0] === MAP) && !isNil(frame);

/** Returns the names and values of a RESP3 map, or of the flat array that RESP2 uses for a map. */
export function pairsOf(frame: Buffer): [name: Buffer, value: Buffer][] {
  const elements = elementsOf(frame);
  return elements.flatMap((name, i) => (i % 2 === 0 ? [[name, elements[i + 1] as Buffer]] : []));
}

export function fieldOf(frame: Buffer, name: string): Buffer | undefined {
  return pairsOf(frame).find(([field]) => textOf(field) === name)?.[1];
}

/** Encodes an aggregate of the same type as `model`, with the given elements. */
export function withElements(model: Buffer, elements: readonly Buffer[]): Buffer {
  return aggregate(model.toString('latin1', 0, 1), elements.length / (model[0] === MAP ? 2 : 1), elements);
}
