import { closest, distance } from 'fastest-levenshtein';

function plain(word: string): string {
  return word.toLowerCase().replaceAll('_', '-');
}

export function nearest(word: string, candidates: readonly string[]): string {
  const typed = plain(word);
  const ranked = closest(typed, candidates);
  if (distance(typed, ranked) <= 2) return ranked;
  // By edit distance alone, "listen" is nearer to "mode" than to "listen-addr".
  const longer = candidates.filter((candidate) => typed.length >= 3 && candidate.includes(typed));
  return longer.length > 0 ? closest(typed, longer) : ranked;
}

/** Returns the nearest candidate if it is near enough for the word to be a typo. */
export function closeMatch(word: string, candidates: readonly string[]): string | undefined {
  const match = nearest(word, candidates);
  return distance(plain(word), match) <= Math.min(3, match.length - 1) ? match : undefined;
}

/**
 * Returns the part of an unknown name that is safe to print. The rest may be a password that was typed with
 * no separator.
 */
export function shownName(word: string): string {
  const name = /^[\p{L}\p{N}_.-]*/u.exec(word)?.[0] ?? '';
  return name.replace(/(password)(?![-_]?file$).+/i, '$1...');
}
