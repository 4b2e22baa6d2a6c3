/**
 * Tells groups from other shard keys. A shard key that is not a group has at most one key in each database,
 * so moving it needs no scan.
 */
import { chunksOf } from '../common/collections.js';
import { LOOKUP_BATCH_KEYS } from '../routing/locator/locator.js';
import type { Bucket } from '../topology/bucket.js';
import { type Deployment, onLocator } from './deployment.js';
import type { KeyIndex } from './group-index.js';
import { locatorScript } from './move-scripts.js';
import { pack } from './packing.js';

/**
 * ARGV: shard keys, and whether their locations are wanted. Returns whether the caller's state is stale,
 * whether a proxy that records no groups is registered, whether a client is scanning, the indexes of the
 * shard keys that are groups, and the locations.
 */
const READ_GROUPS = locatorScript<[number, number, number, number[], (Buffer | null)[]]>(`
local hasGroups = redis.call('EXISTS', own('groups')) == 1
local shardKeys, groups, homes, older = unpacked((hasGroups or ARGV[4] == '1') and ARGV[3] or ''), {}, {}, 0
for _, description in ipairs(redis.call('HVALS', own('proxies'))) do
  if not string.find(description, '"stateFormat"', 1, true) then older = 1 end
end
if #shardKeys > 0 and hasGroups then
  for i, isGroup in ipairs(redis.call('SMISMEMBER', own('groups'), unpack(shardKeys))) do
    if isGroup == 1 then groups[#groups + 1] = i - 1 end
  end
end
if #shardKeys > 0 and ARGV[4] == '1' then
  for i, shardKey in ipairs(shardKeys) do shardKeys[i] = ARGV[2] .. shardKey end
  homes = redis.call('MGET', unpack(shardKeys))
end
return {isStale() and 1 or 0, older, redis.call('EXISTS', own('scanning')), groups, homes}`);

export interface GroupReading {
  /** The shard keys that are recorded as groups, or match a keep-together rule. */
  readonly groups: ReadonlySet<string>;
  /** False when other shard keys may be groups too. */
  readonly isComplete: boolean;
  readonly locations: ReadonlyMap<string, string | undefined>;
  /** A client is in the middle of a SCAN. */
  readonly isScanning: boolean;
}

export async function readGroups(
  deployment: Deployment,
  shardKeys: readonly string[],
  withLocations = false,
): Promise<GroupReading> {
  const groups = new Set(shardKeys.filter((shardKey) => deployment.shardKeys.matchesRule(shardKey)));
  const homes = new Map<string, string | undefined>();
  let [isComplete, isScanning] = [true, false];
  for (const piece of chunksOf(shardKeys, LOOKUP_BATCH_KEYS)) {
    const read = (): ReturnType<typeof READ_GROUPS.run> =>
      onLocator(deployment, READ_GROUPS, pack(piece), withLocations ? 1 : 0);
    let reply = await read();
    if (reply[0] === 1) reply = await deployment.state.review().then(read);
    const [isStale, hasOlderProxy, scanning, indexes, locations] = reply;
    isComplete &&= isStale === 0 && hasOlderProxy === 0 && deployment.state.doubts.groupsAreKnown;
    isScanning = scanning === 1;
    for (const i of indexes) groups.add(piece[i] as string);
    for (const [i, home] of locations.entries()) homes.set(piece[i] as string, home?.toString());
  }
  return { groups, isComplete, locations: homes, isScanning };
}

/** An index for shard keys that are not groups. It needs no scan. */
export class UngroupedIndex implements KeyIndex {
  private reading: GroupReading | undefined;

  constructor(
    private readonly deployment: Deployment,
    readonly bucket: Bucket,
    private readonly shardKeys: readonly string[],
  ) {}

  namesOf(shardKey: string): string[] {
    return this.deployment.shardKeys.ofText(shardKey) === shardKey ? [shardKey] : [];
  }

  hasUnknownNames(shardKey: string): boolean {
    return this.reading !== undefined && (!this.reading.isComplete || this.reading.groups.has(shardKey));
  }

  /**
   * Rereads which shard keys are groups. The answer stays true during the hold, because a proxy records a
   * group before writing to it, and can do neither while the shard key is held.
   */
  async catchUp(): Promise<void> {
    this.reading = await readGroups(this.deployment, this.shardKeys);
  }
}
