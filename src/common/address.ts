/** A TCP endpoint. `host` is a name or an IP address, without brackets. */
export interface Address {
  readonly host: string;
  readonly port: number;
}

/** Where to listen: a TCP endpoint (an empty host means every interface) or a Unix socket. */
export type ListenAddress = Address | { readonly path: string };

export function formatAddress(address: ListenAddress): string {
  if ('path' in address) return address.path;
  return address.host.includes(':') ? `[${address.host}]:${address.port}` : `${address.host}:${address.port}`;
}

export function sameAddress(a: Address | undefined, b: Address | undefined): boolean {
  return a?.host === b?.host && a?.port === b?.port;
}
