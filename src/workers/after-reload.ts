import { accessAfterReload } from '../app/live-options.js';
import type { ListenTls, ReloadableOptions } from '../common/options.js';

/**
 * Returns the listener's TLS options after a reload. Whether clients must use TLS, and whether they must show
 * a certificate, changes only with a restart.
 */
function renewed(current: ListenTls | undefined, next: ListenTls | undefined): ListenTls | undefined {
  if (current === undefined || next === undefined) return current;
  if (current.clientCa === undefined) return { ...next, clientCa: undefined };
  return next.clientCa === undefined ? current : next;
}

/** Returns the options that make a new worker behave like a worker that has been reloaded. */
export function afterReload<Options extends ReloadableOptions>(
  current: Options,
  next: ReloadableOptions,
): Options {
  return {
    ...current,
    listenTls: renewed(current.listenTls, next.listenTls),
    redisAccess: accessAfterReload(current.redisAccess, next.redisAccess),
    sentinelAccess: accessAfterReload(current.sentinelAccess, next.sentinelAccess),
    http: current.http && { ...current.http, tls: renewed(current.http.tls, next.http?.tls) },
  };
}
