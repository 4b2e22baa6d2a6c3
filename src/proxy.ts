/** Wires the parts together. No other file knows the mode. */
import { randomBytes } from 'node:crypto';
import { Lanes } from './backend/lanes.js';
import { Pool } from './backend/pool.js';
import { loginOf } from './backend/profile.js';
import { formatAddress, type ListenAddress } from './common/address.js';
import { OperatorError } from './common/errors.js';
import type { MultiMode, ProxyOptions, RunningProxy } from './options.js';
import { Directory } from './routing/directory.js';
import { Locator } from './routing/locator.js';
import { LocatorLayout } from './routing/locator-layout.js';
import { LocatorRouter } from './routing/locator-router.js';
import { ReplicationGuard } from './routing/replication-guard.js';
import type { Router } from './routing/router.js';
import { ShardKeyFinder } from './routing/shard-key.js';
import { SingleRouter } from './routing/single-router.js';
import { Budget } from './server/budget.js';
import { CommandSource } from './server/command-source.js';
import { Doorman } from './server/doorman.js';
import { Furnisher } from './server/furnisher.js';
import { isLocal } from './server/listen.js';
import { Scripts } from './server/scripts.js';
import { Server } from './server/server.js';
import type { Services } from './server/services.js';
import { Startup } from './startup.js';
import { Topology } from './topology/topology.js';

function multiRouter(
  mode: MultiMode,
  options: ProxyOptions,
  topology: Topology,
  furnisher: Furnisher,
): Router {
  const { sentinels } = topology;
  const waiting = { waitMs: options.failoverWaitMs, log: options.log };
  const layout = new LocatorLayout(mode.setName, mode.prefix);
  const bucket = topology.bucket(mode.locatorName);
  const guard = new ReplicationGuard(bucket, sentinels, waiting);
  const locator = new Locator(topology.control(bucket, 'lookups'), topology.control(bucket), guard, layout);
  const directory = new Directory(locator, topology, {
    ...waiting,
    furnish: (added, others) => furnisher.furnish(added, others),
  });
  const shardKeys = new ShardKeyFinder(mode.shardKeyRule, mode.shardKeyDelimiters);
  return new LocatorRouter({
    locator,
    directory,
    sentinels,
    shardKeys,
    cacheSize: mode.cacheSize,
    seedBuckets: mode.seedBuckets,
  });
}

function createServices(options: ProxyOptions, topology: Topology): Services {
  const { sharding, redisAccess, limits } = options;
  const scripts = new Scripts();
  const furnisher = new Furnisher(topology, scripts);
  const router =
    sharding.mode === 'multi'
      ? multiRouter(sharding, options, topology, furnisher)
      : new SingleRouter(furnisher.follow(topology.bucket(sharding.bucket)));
  const dialing = { tls: redisAccess.tls, clientName: `keyferry:${randomBytes(6).toString('hex')}` };
  const pool = new Pool(dialing, options.poolSize);

  return {
    router,
    commands: new CommandSource(router, topology),
    lanes: new Lanes(dialing),
    pool,
    scripts,
    doorman: new Doorman(router, pool),
    budget: new Budget(limits.maxTotalBuffer),
    sentinels: topology.sentinels,
    sentinelAccess: options.sentinelAccess,
    defaultLogin: options.trustClients ? loginOf(redisAccess.credentials) : undefined,
    sessions: new Map(),
    limits,
    log: options.log,
  };
}

async function prepare({ router, commands, doorman, log }: Services, address: ListenAddress): Promise<void> {
  await router.start();
  await commands.load();
  if ((await doorman.isOpen()) && !isLocal(address)) {
    log.warn(
      { address: formatAddress(address) },
      'Redis asks for no password: anyone who can reach this address can read and change all data',
    );
  }
  log.info({ address: formatAddress(address) }, 'ready');
}

/** Resolves once the proxy is listening. Clients may connect from then on, and wait until it is ready. */
export async function startProxy(options: ProxyOptions): Promise<RunningProxy> {
  const { log } = options;
  const topology = new Topology({
    sentinels: options.sentinels,
    sentinelAccess: options.sentinelAccess,
    access: options.redisAccess,
    waitMs: options.failoverWaitMs,
    maxHeldBytes: options.failoverBuffer,
    log,
  });
  let services: Services | undefined;
  let server: Server | undefined;
  let startup: Startup | undefined;

  const close = async (deadlineMs: number): Promise<void> => {
    startup?.stop();
    await server?.close(deadlineMs);
    for (const part of [services?.router, services?.doorman, services?.lanes, services?.pool, topology])
      part?.close();
  };

  try {
    const parts = createServices(options, topology);
    services = parts;
    server = new Server(parts, options.listenTls, async () => startup?.admit());
    const address = await server.listen(options.listen);
    if (options.trustClients && !isLocal(address)) {
      throw new OperatorError(
        `--trust-clients lends the proxy's credentials to anyone who connects, so it needs a loopback address or a Unix socket, not ${formatAddress(options.listen)}`,
      );
    }
    log.info({ address: formatAddress(address), mode: options.sharding.mode }, 'listening');
    startup = new Startup(topology, { waitMs: options.failoverWaitMs, log }, () => prepare(parts, address));
    return { address, ready: startup.ready, close };
  } catch (error) {
    await close(0);
    throw error;
  }
}
