const ESCAPES: Readonly<Record<string, string>> = { n: '\n', r: '\r', t: '\t', b: '\b', a: '\x07' };

const BLANKS = /[ \t\n\v\f\r]*/y;
const BARE = /[^ \t\n\r"']*/y;
const DOUBLE_QUOTED = /"((?:[^"\\]|\\[\s\S])*)"/y;
const SINGLE_QUOTED = /'((?:[^'\\]|\\'|\\(?!'))*)'/y;

function matchAt(pattern: RegExp, line: string, position: number): RegExpExecArray | null {
  pattern.lastIndex = position;
  return pattern.exec(line);
}

function unescapeDoubleQuoted(text: string): string {
  return text.replace(/\\(?:x([0-9a-fA-F]{2})|([\s\S]))/g, (_all, hex: string | undefined, letter: string) =>
    hex === undefined ? (ESCAPES[letter] ?? letter) : String.fromCharCode(Number.parseInt(hex, 16)),
  );
}

/** Splits an inline command into arguments by Redis's quoting rules. Returns undefined for unbalanced quotes. */
export function splitInline(line: string): string[] | undefined {
  const lengthAt = (pattern: RegExp, at: number): number => matchAt(pattern, line, at)?.[0].length ?? 0;
  const args: string[] = [];
  let position = lengthAt(BLANKS, 0);

  while (position < line.length) {
    let arg = line.slice(position, position + lengthAt(BARE, position));
    position += arg.length;

    const quote = line[position];
    if (quote === '"' || quote === "'") {
      const quoted = matchAt(quote === '"' ? DOUBLE_QUOTED : SINGLE_QUOTED, line, position);
      if (quoted === null) return undefined;
      const inside = quoted[1] as string;
      arg += quote === '"' ? unescapeDoubleQuoted(inside) : inside.replaceAll("\\'", "'");
      position += quoted[0].length;
      if (position < line.length && lengthAt(BLANKS, position) === 0) return undefined;
    }
    args.push(arg);
    position += lengthAt(BLANKS, position);
  }
  return args;
}
