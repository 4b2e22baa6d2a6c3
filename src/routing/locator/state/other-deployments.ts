/** Notices settings that name the locator's keys differently from the proxies that use the same buckets. */
import { OperatorError } from '../../../common/errors.js';
import { quote } from '../../../common/quote.js';
import { Lua } from '../lua.js';
import type { LocatorParts } from '../parts.js';
import { DEPLOYMENTS } from './state-scripts.js';

type Overlap =
  [kind: 'set', bucket: string, setName: string] | [kind: 'location', bucket: string, key: string];

/**
 * ARGV: the prefix of keyferry's own keys, that of the locations, the set of members, whether a deployment with
 * another prefix counts, and the buckets that the settings name. An earlier release records nothing of its layout,
 * so its locations are recognised by their values.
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
 * Two deployments may keep different keys in one bucket, each under its own locator-prefix. But an operator's command
 * takes all the keys of a bucket for its own deployment's.
 */
export async function refuseOtherLayout(
  { topology, locator }: LocatorParts,
  user: 'proxy' | 'command',
  namedBuckets: readonly string[] = [],
): Promise<void> {
  const { layout } = locator;
  const args = [layout.own(''), layout.prefix, layout.members, user === 'command' ? 1 : 0, ...namedBuckets];
  const overlap = await topology
    .control(locator.bucket, 'state')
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
