/** Keeps pages of other sites from using a visitor's browser, with its place in the network and its password. */
import type { IncomingHttpHeaders } from 'node:http';
import { isIP } from 'node:net';
import { quote } from '../common/quote.js';
import { HttpError } from './errors.js';

export const SECURITY_HEADERS: Readonly<Record<string, string>> = {
  'content-security-policy':
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'",
  'cross-origin-resource-policy': 'same-origin',
  'x-content-type-options': 'nosniff',
  'referrer-policy': 'no-referrer',
  'cache-control': 'no-store',
};

const plainName = (host: string): string => host.toLowerCase().replace(/\.$/, '');

/** A site can point its own name at this machine, and its pages are then of the same origin as the proxy. */
export function checkHost({ host = '' }: IncomingHttpHeaders, allowed: readonly string[]): void {
  const [, bracketed, bare] = /^(?:\[([^\]]+)\]|([^:]+))(?::\d+)?$/.exec(host) ?? [];
  const name = plainName(bracketed ?? bare ?? '');
  if (isIP(name) !== 0 || name === 'localhost' || (name !== '' && allowed.map(plainName).includes(name)))
    return;
  throw new HttpError(
    403,
    'host',
    `this proxy does not answer to the name ${quote(name || host)}; add it with --http-allowed-host`,
  );
}

/** Browsers add these headers, and no page can change them. Other callers send neither. */
export function checkOrigin(headers: IncomingHttpHeaders): void {
  const { origin, host = '', 'sec-fetch-site': deployment = 'none' } = headers;
  // The scheme is not compared, since TLS may end in front of the proxy.
  const ownOrigin = origin === undefined || origin.replace(/^https?:\/\//, '') === host.toLowerCase();
  if (ownOrigin && (deployment === 'none' || deployment === 'same-origin')) return;
  throw new HttpError(403, 'origin', 'requests from the pages of other sites are refused');
}

/** A link that was followed. The page that has it learns nothing. */
export const isFollowedLink = (headers: IncomingHttpHeaders): boolean =>
  headers['sec-fetch-mode'] === 'navigate' && headers['sec-fetch-dest'] === 'document';
