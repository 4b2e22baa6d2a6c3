/** Wider than the schema's names, so that the value of a misspelt flag is hidden too. */
const PASSWORD_FLAG = /^--?[\w-]*pass(?![\w-]*-file(?:=|$))/i;

/** What `ps` should show in place of the command line, or undefined when that holds no password. */
export function titleWithoutPasswords(args: readonly string[]): string | undefined {
  const first = args.findIndex((arg) => PASSWORD_FLAG.test(arg));
  // Where a password ends is not known before the line is parsed, so everything after it goes too.
  return first === -1 ? undefined : ['keyferry', ...args.slice(0, first), '...'].join(' ');
}
