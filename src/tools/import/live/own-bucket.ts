import { randomBytes } from 'node:crypto';
import { formatAddress } from '../../../common/address.js';
import { OperatorError } from '../../../common/errors.js';
import { infoField } from '../../../common/info.js';
import { quote } from '../../../common/quote.js';
import { ControlClient } from '../../../topology/control-client.js';
import { type BucketGuard, MAX_CLOCK_LEAD_MS } from '../bucket-guard.js';
import { PipelineClient } from '../client.js';
import type { Target } from '../target.js';
import type { Source } from './source-link.js';

const TIMEOUT_MS = 2000;

/**
 * Throws if the source is one of the target's buckets. Such an import would read its own writes back forever,
 * and overwrite new values with old ones.
 *
 * Comparing addresses is not enough, because a server can have many. The test uses a subscription instead,
 * which the proxy makes on every bucket and which leaves no trace.
 */
export async function refuseOwnBucket({ address, access }: Source, target: Target): Promise<void> {
  const channel = `keyferry:import:${randomBytes(8).toString('hex')}`;
  const subscriber = await PipelineClient.connect(target.path, "the import's own proxy");
  const source = new ControlClient(address, access);
  try {
    await subscriber.pipeline([['SUBSCRIBE', channel]]);
    // Errors are ignored. SourceLink reports an unreachable source, and the user may have only a replica's rights.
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

/**
 * Throws if the source is a replica of one of the target's buckets, or if its clock is behind. A replica would return
 * the import's own writes. With a late clock, keys that are still alive in the source would count as expired here. Both
 * tests are skipped for a user who has only a replica's rights, and so cannot run INFO.
 */
export async function refuseUnfitSource({ address, access }: Source, guard: BucketGuard): Promise<void> {
  const source = new ControlClient(address, access);
  try {
    const askedAt = Date.now();
    const info = await source.within(TIMEOUT_MS, source.call<string>('INFO')).catch(() => '');
    const lag = askedAt - Number(infoField(info, 'server_time_usec')) / 1000;
    if (lag > MAX_CLOCK_LEAD_MS && /expires=[1-9]/.test(info)) {
      throw new OperatorError(
        `the clock of ${formatAddress(address)} is ${Math.round(lag / 1000)} s behind this machine's, so keys would expire early. Set the clocks right`,
      );
    }
    const replicationId = infoField(info, 'master_replid');
    const bucket =
      replicationId === undefined ? undefined : await guard.bucketWithReplicationId(replicationId);
    if (bucket !== undefined) {
      throw new OperatorError(
        `${formatAddress(address)} has the data of the target's own bucket ${quote(bucket.name)}; "keyferry adopt" gives its keys a location`,
      );
    }
  } finally {
    source.close();
  }
}
