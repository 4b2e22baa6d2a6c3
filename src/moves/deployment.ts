import type { Redis } from 'ioredis';
import type { Logger } from 'pino';
import type { ServerAccess } from '../common/access.js';
import { keyCountOf } from '../common/info.js';
import type { Lua } from '../routing/locator/lua.js';
import type { LocatorParts } from '../routing/locator/parts.js';
import type { SharedState } from '../routing/locator/state/shared-state.js';
import type { Bucket } from '../topology/bucket.js';

type Argument = string | number | Buffer;

/** The servers that keys are moved between, and how to reach them. */
export interface Deployment extends LocatorParts {
  readonly state: SharedState;
  readonly access: ServerAccess;
  /** How long to wait for a bucket's master. Keys are never held for more than half of this. */
  readonly waitMs: number;
  readonly log: Logger;
}

/** Runs one of the move scripts over a connection to the locator. */
export function runLocatorScript<T>(
  { locator, state }: Deployment,
  redis: Redis,
  script: Lua<T>,
  ...args: Argument[]
): Promise<T> {
  return script.run(redis, [state.expectation], [locator.layout.own(''), locator.layout.prefix, ...args]);
}

/** Runs a script on the locator's current master. The script may be retried, so it must be safe to repeat. */
export function onLocator<T>(deployment: Deployment, script: Lua<T>, ...args: Argument[]): Promise<T> {
  return deployment.topology
    .control(deployment.locator.server, 'moves')
    .run((redis) => runLocatorScript(deployment, redis, script, ...args));
}

/** Runs a script that is safe to repeat on the locator, and waits until the locator's replicas have the change. */
export function changeLocator<T>(deployment: Deployment, script: Lua<T>, ...args: Argument[]): Promise<T> {
  return deployment.locator.change((redis) => runLocatorScript(deployment, redis, script, ...args));
}

export function countKeys({ topology }: Deployment, bucket: Bucket): Promise<number> {
  return topology.control(bucket).run(async (redis) => keyCountOf(await redis.info('keyspace')));
}
