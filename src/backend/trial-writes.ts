/**
 * Commands that change nothing, but that Redis pauses or refuses as it would a write. The least rights of the locator
 * allow the first, and those of a bucket in single mode the second, whose payload is invalid.
 */
export const TRIAL_WRITES: readonly (readonly [string, ...string[]])[] = [
  ['EVAL', '#!lua\nreturn 0', '0'],
  ['FUNCTION', 'RESTORE', ''],
];
