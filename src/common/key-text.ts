import { isUtf8 } from 'node:buffer';

const escaped = (character: string): string => `\\x${character.charCodeAt(0).toString(16).padStart(2, '0')}`;

/** Gives a key that has one character for each byte as a person reads it: text as it is, and other bytes as escapes. */
export function keyText(name: string): string {
  const bytes = Buffer.from(name, 'latin1');
  return isUtf8(bytes) ? bytes.toString().replace(/\p{Cc}/gu, escaped) : name.replace(/[^ -~]/g, escaped);
}
