import { isIP } from 'node:net';
import type { ConnectionOptions } from 'node:tls';

export interface Credentials {
  /** Redis's `default` user when missing. */
  readonly username?: string | undefined;
  readonly password: string;
}

/** TLS towards Redis or Sentinel. The files are PEM. */
export interface OutgoingTls {
  readonly ca?: Buffer | undefined;
  readonly cert?: Buffer | undefined;
  readonly key?: Buffer | undefined;
  readonly verify: boolean;
}

/** How the proxy reaches one kind of server for its own work. */
export interface ServerAccess {
  readonly credentials?: Credentials | undefined;
  readonly tls?: OutgoingTls | undefined;
}

/** Each node's certificate is checked against that node's own name. */
export function tlsOptionsFor(host: string, tls: OutgoingTls): ConnectionOptions {
  return {
    host,
    servername: isIP(host) ? undefined : host,
    ca: tls.ca,
    cert: tls.cert,
    key: tls.key,
    rejectUnauthorized: tls.verify,
  };
}
