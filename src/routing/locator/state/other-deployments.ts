/** Detects settings that name the locator's keys differently from the proxies that already use the same buckets. */
import { OperatorError } from '../../../common/errors.js';
import { quote } from '../../../common/quote.js';
import { Lua } from '../lua.js';
import type { LocatorParts } from '../parts.js';
import { DEPLOYMENTS } from './state-scripts.js';

type Overlap =
  [kind: 'set', bucket: string, setName: string] | [kind: 'location', bucket: string, key: string];

/**
 * Finds a bucket that another deployment uses too. An earlier release does not record its key names, so its
 * locations are recognised by their values.
 *
 * ARGV: the prefix of the bookkeeping keys, the prefix of the locations, the set of members, whether a
 * deployment with another prefix counts, and then the buckets that the settings name.
 */
const FIND_OVERLAP = new Lua<Overlap | null>(`
local ours = {}
for i = 5, #ARGV do ours[ARGV[i]] = true end
for _, name in ipairs(redis.call('SMEMBERS', ARGV[3])) do ours[name] = true end

local sets = redis.call('SMEMBERS', '${DEPLOYMENTS}')
for _, set in ipairs(sets) do
  local state = set ~= ARGV[3] and redis.call('GET', 'keyferry:v1:' .. set .. ':state')
  if state and (ARGV[4] == '1' or cjson.decode(state).locationPrefix == ARGV[2]) then
    for _, name in ipairs(redis.call('SMEMBERS', set)) do
      if ours[name] then return {'set', name, set} end
    end
  end
end

if #sets > 0 or redis.call('EXISTS', ARGV[1] .. 'roster') == 0 then return false end
local other = false
for _, key in ipairs(redis.call('SCAN', 0, 'COUNT', 1000)[2]) do
  if string.sub(key, 1, #ARGV[2]) == ARGV[2] then return false end
  local value = redis.call('MGET', key)[1]
  if value and ours[value] then other = {'location', value, key} end
end
return other`);

/**
 * Throws if another deployment uses the same buckets. Proxies may share a bucket under different locator-prefixes. An
 * operator's command may not, because it treats all keys of a bucket as its own deployment's.
 */
export async function refuseOtherLayout(
  { topology, locator }: LocatorParts,
  user: 'proxy' | 'command',
  namedBuckets: readonly string[] = [],
): Promise<void> {
  const { layout } = locator;
  const args = [layout.own(''), layout.prefix, layout.members, user === 'command' ? 1 : 0, ...namedBuckets];
  const overlap = await topology
    .control(locator.server, 'state')
    .run((redis) => FIND_OVERLAP.run(redis, [], args));
  if (overlap === null) return;
  const [kind, bucket, name] = overlap;
  throw new OperatorError(
    kind === 'set'
      ? `${quote(bucket)} is a bucket of the deployment with locator-set-name ${quote(name)}, and these settings have ${quote(layout.members)}. ` +
          `Its proxies would not follow keys that move. Use their --config, or delete the set ${quote(name)} on the locator if nothing uses it`
      : `the locator has no location under locator-prefix ${quote(layout.prefix)}, and has ${quote(name)}, which names ${quote(bucket)}. ` +
          "Use the proxies' --locator-prefix, or their --config",
  );
}
