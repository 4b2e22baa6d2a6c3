/**
 * Sorts error replies into a fixed set of kinds. Error codes cannot be metric labels, because a script can
 * reply with any code.
 */

/** The first pattern that matches decides the kind. */
const PATTERNS = [
  ['outcome_unknown', /^ERR (lost the connection|timed out:) .* the outcome of the command is unknown/],
  ['auth', /^(NOAUTH|WRONGPASS)/],
  ['permission', /^NOPERM/],
  ['locator', /^ERR the (locator|location) /],
  [
    'unavailable',
    /^(MASTERDOWN|CLUSTERDOWN|LOADING|READONLY|NOREPLICAS|MISCONF|BUSY |ERR (lost )?the connection|ERR timed out:)/,
  ],
  ['try_again', /^TRYAGAIN/],
  ['cross_bucket', /^CROSSSLOT/],
  ['out_of_memory', /^OOM/],
  ['wrong_type', /^WRONGTYPE/],
  ['no_script', /^NOSCRIPT/],
  ['protocol', /^ERR Protocol error/],
  ['internal', /^ERR keyferry failed/],
] as const;

export type ErrorKind = (typeof PATTERNS)[number][0] | 'other';

export const ERROR_KINDS: readonly ErrorKind[] = [...PATTERNS.map(([kind]) => kind), 'other'];

export function errorKindOf(message: string): ErrorKind {
  return PATTERNS.find(([, pattern]) => pattern.test(message))?.[0] ?? 'other';
}
