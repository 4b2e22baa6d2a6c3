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
