/** Redis's error for an unknown command repeats the arguments. Those of AUTH and HELLO include a password. */
export function withoutArguments(message: string): string {
  return message.replace(/, with args beginning with:.*/s, '');
}
