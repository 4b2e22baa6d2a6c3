/** Builds, starts, reloads and stops one proxy. */

import { randomBytes } from 'node:crypto';
import { ConnectionPool } from '../backend/pool.js';
import { ReplyTimeout } from '../backend/reply-timeout.js';
import { SharedConnections } from '../backend/shared-connections.js';
import { formatAddress, type ListenAddress } from '../common/address.js';
import { OperatorError } from '../common/errors.js';
import type { ProxyOptions, ReloadableOptions, RunningProxy } from '../common/options.js';
import { Dispatcher } from '../dispatch/dispatcher.js';
import type { RunningFallback } from '../fallback/fallback.js';
import { AuthProbe } from '../handlers/auth-probe.js';
import { ClientMemoryLimit } from '../handlers/client-memory-limit.js';
import type { ProxyContext } from '../handlers/context.js';
import type { OtherWorkers } from '../handlers/other-workers.js';
import { ScriptCache } from '../handlers/script-cache.js';
import type { HttpListener } from '../http/server.js';
import { Meter } from '../metrics/meter.js';
import { ReplyError } from '../resp/encode.js';
import { KeyList } from '../routing/key-list.js';
import { isLocal } from '../server/listen.js';
import { Server } from '../server/server.js';
import { CommandLoader } from '../session/command-loader.js';
import { Rights } from '../session/rights/rights.js';
import { LiveOptions } from './live-options.js';
import { type Backends, createBackends } from './modes.js';
import { Startup } from './startup.js';

function createParts(
  options: ProxyOptions,
  live: LiveOptions,
  otherWorkers: OtherWorkers | undefined,
): { backends: Backends; context: ProxyContext } {
  const { redisAccess, limits } = options;
  const scripts = new ScriptCache();
  const connectOptions = {
    get tls() {
      return redisAccess.tls;
    },
    clientName: `keyferry:${randomBytes(6).toString('hex')}`,
    timeout: options.backendTimeoutMs ? new ReplyTimeout(options.backendTimeoutMs) : undefined,
  };
  const backends = createBackends(options, scripts, connectOptions.clientName);
  const { router, topology } = backends;
  const pool = new ConnectionPool(connectOptions, options.poolSize);

  const context: ProxyContext = {
    router,
    topology,
    commands: new CommandLoader(router, topology, backends.overrides),
    sharedConnections: new SharedConnections(connectOptions),
    pool,
    scripts,
    authProbe: new AuthProbe(router, pool),
    rights: new Rights({ router, pool, access: redisAccess, log: options.log }),
    memoryLimit: new ClientMemoryLimit(limits.maxTotalBuffer),
    keyList: new KeyList(),
    sentinelAccess: options.sentinelAccess,
    lendLogin: () => (options.trustClients ? live.lentLogin : undefined),
    readsFromReplicas: options.readFrom === 'replica',
    sessions: new Map(),
    otherWorkers,
    meter: new Meter(),
    limits,
    log: options.log,
  };
  return { backends, context };
}

async function prepare(
  context: ProxyContext,
  address: ListenAddress,
  fallback?: RunningFallback,
): Promise<void> {
  const { router, topology, commands, authProbe, log } = context;
  await router.start();
  context.rights.start();
  await commands.load();
  if (context.readsFromReplicas)
    await Promise.all(router.buckets.map((bucket) => topology.replicasOf(bucket).checked));
  if ((await authProbe.isOpen()) && !isLocal(address)) {
    log.warn(
      { address: formatAddress(address) },
      'Redis asks for no password: anyone who can reach this address can read and change all data',
    );
  }
  await fallback?.begin();
  if (context.meter.phase === 'starting') context.meter.phase = 'ready';
  log.info({ address: formatAddress(address) }, 'ready');
}

/** A worker's interface to the other workers. */
export interface WorkerGroup extends OtherWorkers {
  /** Starts answering the other workers' requests. Called before the worker listens. */
  join(context: ProxyContext): void;
}

/** Starts a proxy, and resolves once it is listening. Clients that connect wait until the proxy is ready. */
export async function startProxy(given: ProxyOptions, workerGroup?: WorkerGroup): Promise<RunningProxy> {
  const live = new LiveOptions(given);
  const options = { ...given, redisAccess: live.redisAccess, sentinelAccess: live.sentinelAccess };
  const { log } = options;
  const { backends, context } = createParts(options, live, workerGroup);
  const dispatcher = new Dispatcher();
  workerGroup?.join(context);
  let server: Server | undefined;
  let http: HttpListener | undefined;
  let startup: Startup | undefined;
  let fallback: RunningFallback | undefined;

  const admit = async (): Promise<void> => {
    if (startup === undefined) throw new ReplyError('LOADING keyferry is starting');
    await startup.admit().catch((problem: unknown) => {
      if (!fallback?.startFromSnapshot()) throw problem;
    });
  };

  const reload = async (next: ReloadableOptions): Promise<void> => {
    await live.change(next, backends.topology);
    server?.renewCertificates(next.listenTls);
    http?.renewCertificates(next.http?.tls);
  };

  const close = async (deadlineMs: number): Promise<void> => {
    context.meter.phase = 'stopping';
    startup?.stop();
    const deadline = performance.now() + deadlineMs;
    await server?.close(deadlineMs);
    // HTTP closes after the clients have drained, so that probes and metrics are answered until then.
    await http?.close(Math.max(deadline - performance.now(), 0));
    await fallback?.close();
    for (const part of [
      context.router,
      context.authProbe,
      context.rights,
      context.sharedConnections,
      context.pool,
    ])
      part.close();
    await backends.stop?.();
    backends.topology.close();
  };

  try {
    if (options.fallback !== undefined) {
      const { RunningFallback } = await import('../fallback/fallback.js');
      fallback = await RunningFallback.open(context, dispatcher, options.fallback, options);
      context.fallback = fallback;
    }
    if (options.http !== undefined) {
      const { startHttp } = await import('../http/server.js');
      http = await startHttp(options.http, options, { context, dispatcher, backends, admit });
    }
    server = new Server(context, dispatcher, options.listenTls, admit);
    const address = await server.listen(options.listen);
    if (options.trustClients && !isLocal(address)) {
      throw new OperatorError(
        `--trust-clients lends the proxy's credentials to anyone who connects, so it needs a loopback address or a Unix socket, not ${formatAddress(options.listen)}`,
      );
    }
    log.info({ address: formatAddress(address), mode: options.sharding.mode }, 'listening');
    backends.start?.(address);
    startup = new Startup(backends.topology, { waitMs: options.failoverWaitMs, log }, () =>
      prepare(context, address, fallback),
    );
    return { address, httpAddress: http?.address, ready: startup.ready, reload, close };
  } catch (error) {
    await close(0);
    throw error;
  }
}
