import fc from 'fast-check';
import { beforeAll, expect, test } from 'vitest';
import { CommandTable } from '../../../src/commands/table.js';
import { ShardKeyFinder } from '../../../src/routing/shard-key.js';
import { analyseFunction, analyseScript } from '../../../src/script-keys/analyse.js';
import { planKeys } from '../../../src/script-keys/key-plan.js';
import { sharedDeployment } from '../../support/fixtures.js';

const deployment = sharedDeployment('single');
let table: CommandTable;
beforeAll(async () => {
  table = new CommandTable(await deployment.direct('bucket-1', 'COMMAND'));
});

const KEYS = ['k1', 'k2'];
const ARGV = ['a', 'b', 'c', 'd'];

/** The undeclared keys of one call, with `*` for what is not known. */
function keysOf(templates, argv = ARGV) {
  const { routed, built } = planKeys(
    templates,
    { KEYS, count: argv.length, argument: (i) => argv[i] },
    new ShardKeyFinder('cluster', '{}'),
    table,
  );
  return [...new Set([...routed, ...built.map(({ pattern }) => pattern)])].sort();
}

test.each([
  "return redis.call('get', KEYS[1])",
  "#!lua flags=no-writes\nreturn redis.pcall('GET', KEYS[2])",
  "local key, token = KEYS[1], ARGV[1] if redis.call('get', key) == token then return redis.call('del', key) end",
  "for i = 1, #KEYS do redis.call('set', KEYS[i], ARGV[i]) end",
  "for _, key in ipairs(KEYS) do redis.call('expire', key, ARGV[1]) end",
  "local i = 1 while KEYS[i] do redis.call('del', KEYS[i]) i = i + 1 end",
  "redis.call('del', unpack(KEYS)) redis.call('hset', KEYS[1], unpack(ARGV))",
  "local call = redis.call local function touch(key) return call('incr', key) end touch(KEYS[1]) touch(KEYS[2])",
  "local keys = {a = KEYS[1], b = KEYS[2]} redis.call('rename', keys.a, keys['b'])",
  "local key = table.remove(KEYS, 1) redis.call('sunionstore', key, unpack(KEYS))",
  "redis.call('zunionstore', KEYS[1], #KEYS, unpack(KEYS))",
  "redis.call('zinterstore', KEYS[1], 2, KEYS[1], KEYS[2], 'weights', ARGV[1], ARGV[2])",
  "local t = {} for i = 1, #KEYS do t[#t + 1] = KEYS[i] t[#t + 1] = ARGV[i] end redis.call('mset', unpack(t))",
  "local args = {'zadd', KEYS[1]} for _, v in ipairs(ARGV) do table.insert(args, v) end redis.call(unpack(args))",
  "redis.call(ARGV[1] == 'l' and 'lpush' or 'rpush', KEYS[1], 'x') redis.call(ARGV[2], KEYS[1])",
  "redis.call('publish', 'news:' .. ARGV[1], cjson.encode({redis.call('time')})) -- redis.call('get', 'x')",
  'local ok = pcall(redis.call, \'get\', KEYS[1]) return \'redis.call("get", "x")\'',
])('no undeclared key: %s', (source) => {
  expect(keysOf(analyseScript(Buffer.from(source), table))).toEqual([]);
});

test.each(
  [
    ["redis.call('set', ARGV[1], 'v')", 'a'],
    ["redis.call('incr', 'total')", 'total'],
    ["redis.call('llen', KEYS[1] .. 'wait')", 'k1wait'],
    ["local key = KEYS[1] key = key .. ':n' redis.call('incr', key)", 'k1:n'],
    [
      "local key if ARGV[1] == 'x' then key = ARGV[2] else key = KEYS[1] .. ARGV[3] end redis.call('get', key)",
      'b k1c',
    ],
    [
      "redis.call('get', string.format('%s:%s', KEYS[2], ARGV[2])) redis.call('get', ('u:%s'):format(ARGV[1]))",
      'k2:b u:a',
    ],
    ["redis.call('get', table.concat({KEYS[1], ARGV[1], 'z'}, ':'))", 'k1:a:z'],
    ["for i = 1, #ARGV, 2 do redis.call('set', ARGV[i], ARGV[i + 1]) end", 'a c'],
    ["for _, id in ipairs(ARGV) do redis.call('del', 'u:' .. id) end", 'u:a u:b u:c u:d'],
    ["for _, key in ipairs(KEYS) do redis.call('del', key .. ':n') end", 'k1:n k2:n'],
    ["redis.call('mset', unpack(ARGV))", 'a c'],
    ["redis.call('rpoplpush', KEYS[1], ARGV[4])", 'd'],
    [
      "local function name(id) return 'job:' .. id end redis.call('get', name(ARGV[1])) redis.call('get', name(2))",
      'job:2 job:a',
    ],
    ["redis.call('hset', 'job:' .. redis.call('incr', KEYS[1]), 'f', 1)", 'job:*'],
    ["redis.call('get', '{' .. ARGV[1] .. '}:' .. math.random(9))", '{a}:*'],
    ["redis.call('del', redis.call('lpop', KEYS[1]))", '*'],
    ["redis.call('get', cjson.decode(ARGV[1]).key)", '*'],
    ['redis.call(unpack(cjson.decode(ARGV[1])))', '*'],
    ['this is not Lua', '*'],
    ["for i = 1, 2 do if i == 2 then break; end end redis.call('get', ARGV[1])", 'a'],
    ["for i = 1, #ARGV do redis.call('get', ARGV[i - 1] or KEYS[1]) end", 'a b c d'],
    ["redis.call('zunionstore', KEYS[1], #ARGV, unpack(ARGV))", 'a b c d'],
    ["redis.call('zunionstore', KEYS[1], tonumber(ARGV[1]), ARGV[2], ARGV[3], 'WEIGHTS', ARGV[4], 1)", 'b c'],
    [
      "local t = {} for i, k in ipairs(KEYS) do t[#t + 1] = k t[#t + 1] = ARGV[i] t[#t + 1] = k .. ':at' t[#t + 1] = ARGV[i] end redis.call('mset', unpack(t))",
      'k1:at k2:at',
    ],
    [
      "local t = {KEYS[1], 'n'} if ARGV[1] ~= '' then t[3] = ARGV[1] end redis.call('get', table.concat(t, ':'))",
      'k1*',
    ],
    ["local t = {KEYS[1]} t[#ARGV - 3] = ARGV[1] redis.call('get', t[1])", 'a'],
    ["redis.call('get', KEYS[1] .. tostring(#ARGV > 5))", 'k1*'],
    ["redis.call('sort', KEYS[1], 'BY', 'nosort', 'GET', '#', 'GET', 'w:*->f')", 'w:*'],
    ["table.remove(ARGV, 1) redis.call('get', ARGV[1])", '*'],
    ["return redis.call('keys', ARGV[1])", '*'],
    ["string.gsub(ARGV[1], '%w+', function(key) redis.call('del', key) end)", '*'],
    ['loadstring(ARGV[1])()', '*'],
    [`return ${'('.repeat(50_000)}1${')'.repeat(50_000)}`, '*'],
  ].map(([source, keys]) => [source.slice(0, 100), source, keys]),
)('%s', (_, source, keys) => {
  expect(keysOf(analyseScript(Buffer.from(source), table))).toEqual(keys.split(' '));
});

test.each([
  ['redis.call(unpack(ARGV))', 'rename x y', 'x y'],
  ["redis.call(ARGV[1], KEYS[1], KEYS[1] .. ':active')", 'rpoplpush', 'k1:active'],
  ["redis.call(ARGV[1], KEYS[1], KEYS[1] .. ':active')", 'rpush', ''],
  ["redis.call('zunionstore', KEYS[1], ARGV[1], ARGV[2], ARGV[3])", '2 x y', 'x y'],
  ["redis.call('sort', KEYS[1], unpack(ARGV))", 'GET w* STORE x', 'w* x'],
  ["redis.call('xread', 'COUNT', ARGV[1], unpack(ARGV, 2))", '1 STREAMS x y 0 0', 'x y'],
  ["redis.call('get', ARGV[1] .. ARGV[2])", ' x', 'x'],
  ["if ARGV[1] ~= '' then redis.call('get', ARGV[1] .. ':' .. ARGV[2]) end", ' x', ''],
])('%s with the arguments "%s"', (source, argv, keys) => {
  expect(keysOf(analyseScript(Buffer.from(source), table), argv.split(' ')).join(' ')).toBe(keys);
});

test('each function of a library has its own keys', () => {
  const library = Buffer.from(`#!lua name=lib
local function tidy(keys) return redis.call('get', keys[1]) end
redis.register_function('tidy', tidy)
redis.register_function{function_name = 'Untidy', callback = function(keys, args) return redis.call('get', args[2]) end}`);
  expect(['tidy', 'untidy', 'other'].map((name) => keysOf(analyseFunction(library, name, table)))).toEqual([
    [],
    ['b'],
    ['*'],
  ]);
});

test('every key that Redis sees a generated script create is declared, named, or matched by a pattern', async () => {
  const variable = fc.constantFrom('x', 'y', 't[1]', 't[n]', 't.f');
  const atom = fc.oneof(
    variable,
    fc.constantFrom('KEYS[1]', 'KEYS[2]', 'ARGV[1]', 'ARGV[n]', "'p'", 'n', "redis.call('echo', 'e')"),
  );
  const expression = fc.oneof(
    atom,
    fc.tuple(atom, atom).map(([a, b]) => `${a} .. ${b}`),
    atom.map((a) => `f(${a})`),
    fc.tuple(atom, atom).map(([a, b]) => `(n == 2 and ${a} or ${b})`),
  );
  const { block } = fc.letrec((tie) => ({
    statement: fc.oneof(
      { maxDepth: 2 },
      fc.tuple(variable, expression).map(([name, value]) => `${name} = ${value}`),
      expression.map((key) => `redis.call('set', ${key}, 1)`),
      fc.constantFrom('n = 3 - n', 't[#ARGV - 3] = x', 'table.insert(t, y)', "y = table.concat(t, '', 1, 2)"),
      fc.constant("if #t < 4 then redis.call('set', table.concat(t, ':'), 1) end"),
      fc.tuple(tie('block'), tie('block')).map(([a, b]) => `if n == 1 then ${a} else ${b} end`),
      tie('block').map((body) => `for n = 1, 2 do ${body} end`),
      tie('block').map(
        (body) =>
          `for _ in ipairs(ARGV) do if #(x .. y .. t[1] .. t[2] .. t.f) > 99 then break end ${body} end`,
      ),
    ),
    block: fc.array(tie('statement'), { minLength: 1, maxLength: 3 }).map((list) => list.join(' ')),
  }));
  const client = await deployment.connect(deployment.node('bucket-1').address);
  const property = fc.asyncProperty(block, async (body) => {
    const source = `local x, y, n, t = KEYS[1], 'y', 1, {KEYS[2], 'two', f = 'f'}
      local function f(v) y = v return v .. ':f' end ${body} redis.call('set', x, 1) redis.call('set', y, 1) redis.call('set', t[n], 1)`;
    const [, reply, created] = await client.pipeline([
      ['FLUSHALL'],
      ['EVAL', source, 2, ...KEYS, ...ARGV],
      ['KEYS', '*'],
    ]);
    expect(reply).toBe(null);
    const patterns = [...KEYS, ...keysOf(analyseScript(Buffer.from(source), table))].map(
      (key) => new RegExp(`^${key.replaceAll('*', '.*')}$`),
    );
    expect(created.filter((key) => !patterns.some((pattern) => pattern.test(key)))).toEqual([]);
  });
  await fc.assert(property, { seed: 12, numRuns: 400 });
});
