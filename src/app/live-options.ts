/** Gives a running proxy new credentials and certificates. Connections that are open stay as they are. */
import { LentLogin, loginOf } from '../backend/connection-settings.js';
import type { Credentials, OutgoingTls, ServerAccess } from '../common/access.js';
import { type Address, formatAddress } from '../common/address.js';
import { messageOf, OperatorError } from '../common/errors.js';
import type { ReloadableOptions } from '../common/options.js';
import type { Buckets } from '../topology/buckets.js';
import { ControlClient } from '../topology/control-client.js';

const PING_TIMEOUT_MS = 2000;

/**
 * Credentials and TLS options that a reload can change. All parts of the proxy share this object and read it
 * for each new connection, so a change reaches them all.
 */
export class LiveAccess implements ServerAccess {
  credentials: Credentials | undefined;
  tls: OutgoingTls | undefined;

  constructor(access: ServerAccess) {
    this.credentials = access.credentials;
    this.tls = access.tls;
  }
}

/** The options that can change while the proxy runs. */
export class LiveOptions {
  readonly redisAccess: LiveAccess;
  readonly sentinelAccess: LiveAccess;
  /** The login that a new client gets under `trust-clients`. */
  lentLogin: LentLogin | undefined;
  private readonly allLogins: LentLogin[] = [];

  constructor(options: ReloadableOptions) {
    this.redisAccess = new LiveAccess(options.redisAccess);
    this.sentinelAccess = new LiveAccess(options.sentinelAccess);
    this.updateLogins();
  }

  /**
   * Applies new credentials and certificates. Throws, and changes nothing, if a server refuses them but
   * accepts the old ones.
   */
  async change(options: ReloadableOptions, topology: Buckets): Promise<void> {
    const redis = accessAfterReload(this.redisAccess, options.redisAccess);
    const sentinel = accessAfterReload(this.sentinelAccess, options.sentinelAccess);
    const masters = topology.inUse.flatMap(({ master }) => master ?? []);
    const sentinels = topology.sentinels?.reachable.map(({ address }) => address) ?? [];
    await Promise.all([
      ...masters.map((address) => verifyAccess('Redis', address, this.redisAccess, redis)),
      ...sentinels.map((address) => verifyAccess('Sentinel', address, this.sentinelAccess, sentinel)),
    ]);
    Object.assign(this.redisAccess, redis);
    Object.assign(this.sentinelAccess, sentinel);
    this.updateLogins();
  }

  private updateLogins(): void {
    const login = loginOf(this.redisAccess.credentials);
    if (login === undefined) {
      this.lentLogin = undefined;
      return;
    }
    // A new user gets a new login object, so that its clients do not share the old user's open connections.
    if (this.lentLogin?.user !== login.user) {
      this.lentLogin = new LentLogin(this.allLogins.length, login);
      this.allLogins.push(this.lentLogin);
    }
    for (const lent of this.allLogins) lent.renew(login);
  }
}

/**
 * Returns the access to use after a reload. TLS is not turned on or off, because the servers would then be on
 * other ports, and cluster nodes under other names.
 */
export function accessAfterReload(current: ServerAccess, wanted: ServerAccess): ServerAccess {
  return { credentials: wanted.credentials, tls: current.tls && (wanted.tls ?? current.tls) };
}

/**
 * Throws if a server refuses the new access but accepts the old. Without this check, a wrong password would
 * show only at the next failover, when every connection is new.
 */
async function verifyAccess(
  kind: string,
  address: Address,
  old: ServerAccess,
  next: ServerAccess,
): Promise<void> {
  const problem = await problemWith(address, next);
  // If the old access fails too, the server is down or has changed its credentials, so the new access is no worse.
  if (problem === undefined || (await problemWith(address, old)) !== undefined) return;
  throw new OperatorError(
    `${kind} at ${formatAddress(address)} does not work with the new credentials or certificates: ${problem}`,
  );
}

async function problemWith(address: Address, access: ServerAccess): Promise<string | undefined> {
  const client = new ControlClient(address, access);
  try {
    await client.within(PING_TIMEOUT_MS, client.call('PING'));
    return undefined;
  } catch (error) {
    return messageOf(error);
  } finally {
    client.close();
  }
}
