/** Wires the parts together. */

import { randomBytes } from 'node:crypto';
import { Pool } from '../backend/pool.js';
import { ReplyTimeout } from '../backend/reply-timeout.js';
import { Lanes } from '../backend/shared-connections.js';
import { formatAddress, type ListenAddress } from '../common/address.js';
import { OperatorError } from '../common/errors.js';
import type { ProxyOptions, ReloadableOptions, RunningProxy } from '../common/options.js';
import { Dispatcher } from '../dispatch/dispatcher.js';
import type { RunningFallback } from '../fallback/fallback.js';
import { Doorman } from '../handlers/auth-probe.js';
import { Budget } from '../handlers/client-memory-limit.js';
import type { Services } from '../handlers/context.js';
import type { Siblings } from '../handlers/other-workers.js';
import { Scripts } from '../handlers/scripts.js';
import type { HttpListener } from '../http/server.js';
import { Meter } from '../metrics/meter.js';
import { ReplyError } from '../resp/encode.js';
import { KeyList } from '../routing/key-list.js';
import { isLocal } from '../server/listen.js';
import { Server } from '../server/server.js';
import { CommandSource } from '../session/command-loader.js';
import { Rights } from '../session/rights/rights.js';
import { LiveOptions } from './live-options.js';
import { type Backends, createBackends } from './modes.js';
import { Startup } from './startup.js';

function createParts(
  options: ProxyOptions,
  live: LiveOptions,
  siblings: Siblings | undefined,
): { backends: Backends; services: Services } {
  const { redisAccess, limits } = options;
  const scripts = new Scripts();
  const dialing = {
    get tls() {
      return redisAccess.tls;
    },
    clientName: `keyferry:${randomBytes(6).toString('hex')}`,
    timeout: options.backendTimeoutMs ? new ReplyTimeout(options.backendTimeoutMs) : undefined,
  };
  const backends = createBackends(options, scripts, dialing.clientName);
  const { router, topology } = backends;
  const pool = new Pool(dialing, options.poolSize);

  const services: Services = {
    router,
    topology,
    commands: new CommandSource(router, topology, backends.exceptions),
    lanes: new Lanes(dialing),
    pool,
    scripts,
    doorman: new Doorman(router, pool),
    rights: new Rights({ router, pool, access: redisAccess, log: options.log }),
    budget: new Budget(limits.maxTotalBuffer),
    keyList: new KeyList(),
    sentinelAccess: options.sentinelAccess,
    lendLogin: () => (options.trustClients ? live.lentLogin : undefined),
    readsFromReplicas: options.readFrom === 'replica',
    sessions: new Map(),
    siblings,
    meter: new Meter(),
    limits,
    log: options.log,
  };
  return { backends, services };
}

async function prepare(
  services: Services,
  address: ListenAddress,
  fallback?: RunningFallback,
): Promise<void> {
  const { router, topology, commands, doorman, log } = services;
  await router.start();
  await commands.load();
  if (services.readsFromReplicas)
    await Promise.all(router.buckets.map((bucket) => topology.replicasOf(bucket).checked));
  if ((await doorman.isOpen()) && !isLocal(address)) {
    log.warn(
      { address: formatAddress(address) },
      'Redis asks for no password: anyone who can reach this address can read and change all data',
    );
  }
  await fallback?.begin();
  if (services.meter.phase === 'starting') services.meter.phase = 'ready';
  log.info({ address: formatAddress(address) }, 'ready');
}

/** A worker's way to the others. */
export interface Crew extends Siblings {
  /** Called before the worker listens. From then on it answers the others. */
  join(services: Services): void;
}

/** Resolves once the proxy is listening. Clients may connect from then on, and wait until it is ready. */
export async function startProxy(given: ProxyOptions, crew?: Crew): Promise<RunningProxy> {
  const live = new LiveOptions(given);
  const options = { ...given, redisAccess: live.redisAccess, sentinelAccess: live.sentinelAccess };
  const { log } = options;
  const { backends, services } = createParts(options, live, crew);
  const dispatcher = new Dispatcher();
  crew?.join(services);
  let server: Server | undefined;
  let http: HttpListener | undefined;
  let startup: Startup | undefined;
  let fallback: RunningFallback | undefined;

  const admit = async (): Promise<void> => {
    if (startup === undefined) throw new ReplyError('LOADING keyferry is starting');
    await startup.admit().catch((problem: unknown) => {
      if (!fallback?.takeOverStart()) throw problem;
    });
  };

  const reload = async (next: ReloadableOptions): Promise<void> => {
    await live.change(next, backends.topology);
    server?.renewCertificates(next.listenTls);
    http?.renewCertificates(next.http?.tls);
  };

  const close = async (deadlineMs: number): Promise<void> => {
    services.meter.phase = 'stopping';
    startup?.stop();
    const deadline = performance.now() + deadlineMs;
    await server?.close(deadlineMs);
    // Only now, so that probes and metrics are answered while the clients drain.
    await http?.close(Math.max(deadline - performance.now(), 0));
    await fallback?.close();
    for (const part of [services.router, services.doorman, services.rights, services.lanes, services.pool])
      part.close();
    await backends.leave?.();
    backends.topology.close();
  };

  try {
    if (options.fallback !== undefined) {
      const { RunningFallback } = await import('../fallback/fallback.js');
      fallback = await RunningFallback.open(services, dispatcher, options.fallback, options);
      services.fallback = fallback;
    }
    if (options.http !== undefined) {
      const { startHttp } = await import('../http/server.js');
      http = await startHttp(options.http, options, { services, dispatcher, backends, admit });
    }
    server = new Server(services, dispatcher, options.listenTls, admit);
    const address = await server.listen(options.listen);
    if (options.trustClients && !isLocal(address)) {
      throw new OperatorError(
        `--trust-clients lends the proxy's credentials to anyone who connects, so it needs a loopback address or a Unix socket, not ${formatAddress(options.listen)}`,
      );
    }
    log.info({ address: formatAddress(address), mode: options.sharding.mode }, 'listening');
    backends.start?.(address);
    startup = new Startup(backends.topology, { waitMs: options.failoverWaitMs, log }, () =>
      prepare(services, address, fallback),
    );
    return { address, httpAddress: http?.address, ready: startup.ready, reload, close };
  } catch (error) {
    await close(0);
    throw error;
  }
}
