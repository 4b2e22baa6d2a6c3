/** Parses the lines of ACL LIST and applies their rules. All strings are latin1: one character for each byte. */

export interface Rights {
  readonly enabled: boolean;
  readonly needsNoPassword: boolean;
  /** False if the user has an unknown rule. Such a rule might remove any right, so the user gets none. */
  readonly understood?: boolean;
  /** The command rules in order, such as `+@all` and `-set`. */
  readonly commandRules: readonly string[];
  readonly readable: readonly string[];
  readonly writable: readonly string[];
}

export interface ListedUser {
  readonly name: string;
  readonly rights: Rights;
  /** Redis's SHA-256 of each password, in hex. These never go to disk, because they are cheap to brute-force. */
  readonly digests: readonly string[];
}

/** The rules that the fallback understands. Selectors and Valkey's database lists are not among them. */
const KNOWN_RULES = [
  /^(on|off|nopass|#[0-9a-f]{64})$/,
  /^[+-]@?[\w.:-]+(\|[^|]+)?$/,
  /^(allkeys$|(%(R|W|RW))?~)/,
  // These have no bearing on what the fallback answers.
  /^(&|(allchannels|resetchannels|alldbs|(skip-)?sanitize-payload)$)/,
];

export function parseUser(line: string): ListedUser {
  const [, name = '', ...words] = line.split(' ');
  const understood = words.every((word) => KNOWN_RULES.some((rule) => rule.test(word)));
  const granting = understood ? words : [];
  const patterns = (access: string): string[] =>
    granting.flatMap((word) => {
      const [, modes = 'RW', pattern] = /^(?:%([RW]+))?~(.*)$/s.exec(word === 'allkeys' ? '~*' : word) ?? [];
      return pattern !== undefined && modes.includes(access) ? [pattern] : [];
    });
  return {
    name,
    digests: words.filter((word) => word.startsWith('#')).map((word) => word.slice(1)),
    rights: {
      enabled: words.includes('on'),
      needsNoPassword: words.includes('nopass'),
      understood,
      commandRules: granting.filter((word) => /^[+-]/.test(word)).map((word) => word.toLowerCase()),
      readable: patterns('R'),
      writable: patterns('W'),
    },
  };
}

/**
 * Whether the rules allow a command. `name` may be `container|subcommand` or `select|3`. `categories` are like `@read`.
 */
export function allowsCommand(
  { commandRules }: Rights,
  name: string,
  categories: readonly string[],
): boolean {
  const container = name.split('|')[0];
  const last = commandRules.findLast((rule) => {
    const subject = rule.slice(1);
    return subject === '@all' || subject === name || subject === container || categories.includes(subject);
  });
  return last?.startsWith('+') ?? false;
}

/** Matches one character against the element at `at`. Returns where the next element starts, or -1. */
function matchElement(pattern: string, at: number, character: string): number {
  if (pattern[at] === '?') return at + 1;
  if (pattern[at] !== '[') {
    const literal = pattern[at] === '\\' && at + 1 < pattern.length ? at + 1 : at;
    return pattern[literal] === character ? literal + 1 : -1;
  }
  const negated = pattern[at + 1] === '^';
  let found = false;
  let i = at + (negated ? 2 : 1);
  for (; i < pattern.length && pattern[i] !== ']'; i++) {
    if (pattern[i] === '\\' && i + 1 < pattern.length) {
      i++;
      found ||= pattern[i] === character;
    } else if (pattern[i + 1] === '-' && i + 2 < pattern.length) {
      const [low, high] = [pattern[i], pattern[i + 2]].sort() as [string, string];
      // How Redis orders bytes above 127 depends on its processor.
      if (high > '\x7f') return -1;
      found ||= character >= low && character <= high;
      i += 2;
    } else {
      found ||= pattern[i] === character;
    }
  }
  return found === negated ? -1 : Math.min(i + 1, pattern.length);
}

/** Matches text against a Redis glob pattern. */
export function matchesGlob(pattern: string, text: string): boolean {
  if (pattern === '*') return true;
  if (text === '') return pattern === '';
  let at = 0;
  let afterStar = -1;
  let resumeAt = 0;
  for (let i = 0; i < text.length; ) {
    if (pattern[at] === '*') {
      afterStar = ++at;
      resumeAt = i;
      continue;
    }
    const next = at < pattern.length ? matchElement(pattern, at, text[i] as string) : -1;
    if (next < 0 && afterStar < 0) return false;
    at = next < 0 ? afterStar : next;
    i = next < 0 ? ++resumeAt : i + 1;
  }
  while (pattern[at] === '*') at++;
  return at === pattern.length;
}
