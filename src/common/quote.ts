const MAX_QUOTED_BYTES = 100;

/** Quotes a key or name for a message, shortens it if it is long, and escapes all but printable ASCII. */
export function quote(name: Buffer | string): string {
  const bytes = typeof name === 'string' ? Buffer.from(name) : name;
  const text = bytes
    .toString('latin1', 0, MAX_QUOTED_BYTES)
    .replace(/[^ -~]/g, (character) => `\\x${character.charCodeAt(0).toString(16).padStart(2, '0')}`);
  return `'${text}${bytes.length > MAX_QUOTED_BYTES ? '...' : ''}'`;
}
