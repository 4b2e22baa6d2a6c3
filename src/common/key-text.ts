import { isUtf8 } from 'node:buffer';

const escaped = (character: string): string => `\\x${character.charCodeAt(0).toString(16).padStart(2, '0')}`;

/**
 * Makes a key name, given as a latin1 string, readable. UTF-8 text is decoded, and control characters and
 * binary data become `\xNN` escapes.
 */
export function keyText(name: string): string {
  const bytes = Buffer.from(name, 'latin1');
  return isUtf8(bytes) ? bytes.toString().replace(/\p{Cc}/gu, escaped) : name.replace(/[^ -~]/g, escaped);
}

/** Decodes `\xNN` escapes, which exist because a command line cannot hold every byte. */
export function unescapeBytes(text: string): Buffer {
  const parts = text.split(/\\x([0-9a-f]{2})/i);
  return Buffer.concat(parts.map((part, i) => Buffer.from(part, i % 2 === 0 ? 'utf8' : 'hex')));
}
