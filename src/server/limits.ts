/** What one client, and all clients together, may ask of the proxy. Sizes are in bytes. */
export interface Limits {
  readonly maxArgumentSize: number;
  readonly maxArguments: number;
  readonly maxInlineLength: number;
  readonly maxClients: number;
  /** What one client has sent that has not run yet, with its transaction, watched keys and subscriptions. */
  readonly maxClientBuffer: number;
  /** Unread output of a client that is sent what it did not ask for: messages, invalidations, MONITOR. */
  readonly maxPushBuffer: number;
  /** The sum over all clients. Past it, the client that holds the most is closed. */
  readonly maxTotalBuffer: number;
}
