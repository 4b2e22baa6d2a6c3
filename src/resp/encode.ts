import { bytesOf } from '../common/bytes.js';
import { CR, LF } from './bytes.js';

export type Protocol = 2 | 3;

/** Binary data. A string is latin1: each character stands for one byte. */
export type Bytes = Buffer | string;

const CRLF = bytesOf('\r\n');
const SPACE = 0x20;

/** Encodes a one-line reply. Line breaks become spaces, so that a user's text cannot forge a second reply. */
function line(type: string, text: string): Buffer {
  const frame = bytesOf(`${type}${text}\r\n`);
  for (let i = 1; i < frame.length - 2; i++) {
    if (frame[i] === CR || frame[i] === LF) frame[i] = SPACE;
  }
  return frame;
}

export const simple = (text: string): Buffer => line('+', text);

/** Encodes an error reply. `text` starts with the error's code, such as `ERR`. */
export const error = (text: string): Buffer => line('-', text);

export const integer = (value: number): Buffer => bytesOf(`:${value}\r\n`);

export function bulk(value: Bytes): Buffer {
  if (typeof value === 'string') return bytesOf(`$${value.length}\r\n${value}\r\n`);
  return Buffer.concat([bytesOf(`$${value.length}\r\n`), value, CRLF]);
}

/** Joins a header and elements that are already encoded. `type` is the header's first character. */
export function aggregate(type: string, count: number, elements: readonly Buffer[]): Buffer {
  return Buffer.concat([bytesOf(`${type}${count}\r\n`), ...elements]);
}

export const array = (elements: readonly Buffer[]): Buffer => aggregate('*', elements.length, elements);

export function set(protocol: Protocol, elements: readonly Buffer[]): Buffer {
  return aggregate(protocol === 3 ? '~' : '*', elements.length, elements);
}

export function push(protocol: Protocol, elements: readonly Buffer[]): Buffer {
  return aggregate(protocol === 3 ? '>' : '*', elements.length, elements);
}

export function map(protocol: Protocol, fields: Readonly<Record<string, Buffer>>): Buffer {
  const flat = Object.entries(fields).flatMap(([name, value]) => [bulk(name), value]);
  return protocol === 3 ? aggregate('%', flat.length / 2, flat) : array(flat);
}

export function verbatim(protocol: Protocol, text: string): Buffer {
  return protocol === 3 ? bytesOf(`=${text.length + 4}\r\ntxt:${text}\r\n`) : bulk(text);
}

export const nil = (protocol: Protocol): Buffer => bytesOf(protocol === 3 ? '_\r\n' : '$-1\r\n');
export const nilArray = (protocol: Protocol): Buffer => bytesOf(protocol === 3 ? '_\r\n' : '*-1\r\n');

export const request = (args: readonly Bytes[]): Buffer => array(args.map(bulk));

export const OK: Buffer = simple('OK');

/** Thrown to answer a command with an error reply. The message starts with the error's code. */
export class ReplyError extends Error {}
