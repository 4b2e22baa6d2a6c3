/**
 * Stops other websites from reaching the proxy through a visitor's browser, which has the visitor's network
 * access and saved password.
 */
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

/**
 * Refuses an unknown Host header. This stops DNS rebinding, in which a website points its own name at this
 * machine so that its pages have the same origin as the proxy.
 */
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

/**
 * Refuses a cross-origin request. Browsers set Origin and Sec-Fetch-Site, and no page can change them. Other
 * callers send neither header.
 */
export function checkOrigin(headers: IncomingHttpHeaders): void {
  const { origin, host = '', 'sec-fetch-site': fetchSite = 'none' } = headers;
  // The scheme is not compared, because a load balancer in front of the proxy may terminate TLS.
  const ownOrigin = origin === undefined || origin.replace(/^https?:\/\//, '') === host.toLowerCase();
  if (ownOrigin && (fetchSite === 'none' || fetchSite === 'same-origin')) return;
  throw new HttpError(403, 'origin', 'requests from the pages of other sites are refused');
}

/** Returns whether the user followed a link. The page that holds the link cannot read the response. */
export const isFollowedLink = (headers: IncomingHttpHeaders): boolean =>
  headers['sec-fetch-mode'] === 'navigate' && headers['sec-fetch-dest'] === 'document';
