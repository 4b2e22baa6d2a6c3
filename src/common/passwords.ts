/**
 * Removes the arguments from Redis's "unknown command" error, because the arguments of AUTH and HELLO include
 * a password.
 */
export function withoutArguments(message: string): string {
  return message.replace(/, with args beginning with:.*/s, '');
}
