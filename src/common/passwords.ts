/** Removes the arguments from Redis's "unknown command" error, because they may hold a password or a value. */
export function withoutArguments(message: string): string {
  return message.replace(/,? with args beginning with.*/s, '');
}
