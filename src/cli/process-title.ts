/** Matches more than the real password flags, so that the value of a misspelt flag is hidden too. */
const PASSWORD_FLAG = /^--?[\w-]*pass(?![\w-]*-file(?:=|$))/i;

/** Returns the title that `ps` should show, or undefined if the command line holds no password. */
export function titleWithoutPasswords(args: readonly string[]): string | undefined {
  const first = args.findIndex((arg) => PASSWORD_FLAG.test(arg));
  // Everything after the flag is hidden, because the password's end is not known until the line is parsed.
  return first === -1 ? undefined : ['keyferry', ...args.slice(0, first), '...'].join(' ');
}
