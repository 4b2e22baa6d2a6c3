/** A failure that the operator can fix. Its message is shown alone, with no stack trace. */
export class OperatorError extends Error {}

export function messageOf(error: unknown): string {
  // When a host name has several addresses and all refuse the connection, Node throws an AggregateError with
  // an empty message.
  if (error instanceof AggregateError && error.errors.length > 0) return messageOf(error.errors[0]);
  return error instanceof Error ? error.message : String(error);
}
