import { isIP } from 'node:net';
import type { ConnectionOptions } from 'node:tls';

export interface Credentials {
  /** Defaults to Redis's `default` user. */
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

/** The credentials and TLS options of the proxy's own connections to Redis or to Sentinel. */
export interface ServerAccess {
  readonly credentials?: Credentials | undefined;
  readonly tls?: OutgoingTls | undefined;
}

/** Returns the options for `tls.connect`. Each node's certificate is checked against that node's host name. */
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
