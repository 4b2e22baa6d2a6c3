import { randomBytes } from 'node:crypto';
import { formatAddress } from '../../common/address.js';
import { OperatorError } from '../../common/errors.js';
import { ControlClient } from '../../topology/control-client.js';
import { Client } from '../client.js';
import type { Target } from '../target.js';
import type { Source } from './source-link.js';

const TIMEOUT_MS = 2000;

/**
 * An import into its own source would read its writes back for ever, and put old values over new ones. Addresses
 * cannot tell, since a server has many. But a subscriber of the proxy is one on every bucket, and leaves no trace.
 */
export async function refuseOwnBucket({ address, access }: Source, target: Target): Promise<void> {
  const channel = `keyferry:import:${randomBytes(8).toString('hex')}`;
  const subscriber = await Client.connect(target.path, "the import's own proxy");
  const source = new ControlClient(address, access);
  try {
    await subscriber.pipeline([['SUBSCRIBE', channel]]);
    // A source that cannot be reached is the link's to report, and a user may have no more than a replica's rights.
    const [, listeners] = await source
      .within(TIMEOUT_MS, source.call<[string, number]>('PUBSUB', 'NUMSUB', channel))
      .catch(() => []);
    if (listeners) {
      throw new OperatorError(
        `${formatAddress(address)} is one of the target's own buckets; "keyferry adopt" gives its keys a location`,
      );
    }
  } finally {
    subscriber.close();
    source.close();
  }
}
