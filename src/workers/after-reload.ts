import { successor } from '../app/live-options.js';
import type { ListenTls, ReloadableOptions } from '../common/options.js';

/** Whether callers must use TLS, and show a certificate, changes only with a restart. */
function renewed(current: ListenTls | undefined, next: ListenTls | undefined): ListenTls | undefined {
  if (current === undefined || next === undefined) return current;
  if (current.clientCa === undefined) return { ...next, clientCa: undefined };
  return next.clientCa === undefined ? current : next;
}

/** The options that make a new worker the same as one that has been reloaded. */
export function afterReload<Options extends ReloadableOptions>(
  current: Options,
  next: ReloadableOptions,
): Options {
  return {
    ...current,
    listenTls: renewed(current.listenTls, next.listenTls),
    redisAccess: successor(current.redisAccess, next.redisAccess),
    sentinelAccess: successor(current.sentinelAccess, next.sentinelAccess),
    http: current.http && { ...current.http, tls: renewed(current.http.tls, next.http?.tls) },
  };
}
