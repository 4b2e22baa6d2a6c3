import { createHash } from 'node:crypto';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { ALL_MODES, PROTOCOLS, range } from '../../support/commands.js';
import { compareWithRedis } from '../../support/compare.js';
import { sharedDeployment } from '../../support/fixtures.js';

const CLIENTS = 3;
const SEED = Number(process.env.KEYFERRY_TEST_SEED ?? 1);
const RUNS = Number(process.env.KEYFERRY_TEST_RUNS ?? 40);

const SCRIPTS = [
  "return redis.call('INCR', KEYS[1])",
  "redis.call('SET', KEYS[2], ARGV[1]) return {redis.call('TYPE', KEYS[1]), 1.5, false}",
  "redis.setresp(3) return redis.call('HGETALL', KEYS[1])",
  'not lua',
];
const shaOf = (script) => createHash('sha1').update(script).digest('hex');

// K is a key with the step's shard key, A is any key, V a value, N a small number and S a script.
const IN_ONE_BUCKET = `GET K; SET K V; SET K V NX GET; APPEND K V; INCR K; INCRBYFLOAT K 0.5; GETDEL K; STRLEN K
  TYPE K; EXPIRE K 9999; PERSIST K; LPUSH K V V; RPOP K; LRANGE K 0 -1; LMOVE K K LEFT RIGHT; LMPOP 2 K K LEFT
  HSET K V V; HGETALL K; SADD K N N; SMEMBERS K; SUNIONSTORE K K K; SINTERCARD 2 K K; ZADD K N V; ZSCORE K V
  ZRANGE K 0 -1 WITHSCORES; ZUNIONSTORE K 2 K K; XADD K N-1 f V; XREAD STREAMS K K 0 0; SORT K ALPHA STORE K
  RENAME K K; COPY K K; MSETNX K V K V; MGET K K; DEL K K; OBJECT ENCODING K; MOVE K 1; PING; ECHO V; PUBLISH c V
  EVAL S 2 K K V; EVALSHA H 2 K K V; SELECT D; CLIENT SETNAME N; CLIENT GETNAME; UNWATCH; GET; NOSUCH K; MSET K V K`;
const OUTSIDE = `MGET A A A A; MSET A V A V A V; DEL A A A; UNLINK A A; EXISTS A A A; TOUCH A A; DBSIZE; GET A
  SET A V; SCRIPT LOAD S; SCRIPT EXISTS H H; EXEC; DISCARD`;
const ONLY_INSIDE = 'BLPOP K K 0; BZPOPMIN K 0; MULTI; WATCH K';

const TAGS = ['a', 'b', 'c', 'd\xff'];
const keyWith = (tag) => fc.constantFrom(tag, `x{${tag}}`, `{${tag}}y`);

function commandFrom(templates, tag) {
  const words = {
    K: keyWith(tag),
    A: fc.oneof(...TAGS.map(keyWith)),
    V: fc.constantFrom('', '7', 'a b', '\r\n\0\xff', 'v'.repeat(20_000)),
    N: fc.constantFrom('1', '2', '3'),
    'N-1': fc.constantFrom('1-1', '2-1'),
    D: fc.constantFrom('0', '0', '1', '99'),
    S: fc.constantFrom(...SCRIPTS),
    H: fc.constantFrom(...SCRIPTS.map(shaOf)),
  };
  const arbitraryOf = (template) =>
    fc.tuple(
      ...template
        .trim()
        .split(' ')
        .map((word) => words[word] ?? fc.constant(word)),
    );
  return fc.oneof(...templates.split(/[;\n]/).map(arbitraryOf));
}

function stepWith(tag, mode) {
  // A cluster has one database.
  const inOneBucket =
    mode === 'cluster'
      ? IN_ONE_BUCKET.replace('MOVE K 1;', '').replace('SELECT D', 'SELECT 0')
      : IN_ONE_BUCKET;
  const transaction = fc
    .tuple(
      fc.array(commandFrom('WATCH K; WATCH K K; SET K V', tag), { maxLength: 2 }),
      fc.array(commandFrom(`${inOneBucket}; ${ONLY_INSIDE}`, tag), { maxLength: 5 }),
      fc.constantFrom('EXEC', 'EXEC', 'EXEC', 'EXEC', 'DISCARD'),
    )
    .map(([before, inside, end]) => [...before, ['MULTI'], ...inside, [end]]);
  const single = (templates) => commandFrom(templates, tag).map((command) => [command]);
  return fc.oneof(single(inOneBucket), single(inOneBucket), single(OUTSIDE), transaction);
}

const programmeIn = (mode) =>
  fc
    .array(fc.oneof(...TAGS.map((tag) => stepWith(tag, mode))), { minLength: 5, maxLength: 20 })
    .map((steps) => steps.flat());
/** Each turn sends the next few commands of one client, so transactions are cut anywhere and interleave. */
const turns = fc.array(fc.tuple(fc.nat(CLIENTS - 1), fc.constantFrom(1, 1, 2, 5, 30)), {
  minLength: 15,
  maxLength: 30,
});

async function repliesTo(client, batch) {
  client.send(...batch);
  const frames = await Promise.all(batch.map(() => client.frame()));
  return frames.map(({ raw }, i) => `${batch[i].join(' ').slice(0, 80)} -> ${raw.toString('latin1')}`);
}

describe.each(ALL_MODES)('in %s mode', (mode) => {
  const deployment = sharedDeployment(mode, { proxyPerTest: true, flags: ['--cache-size', '2'] });
  const { connectPlain } = compareWithRedis(deployment);

  test.each(PROTOCOLS)('generated pipelines get the same RESP%i bytes as from Redis', async (protocol) => {
    const programmes = fc.array(programmeIn(mode), { minLength: CLIENTS, maxLength: CLIENTS });
    const property = fc.asyncProperty(programmes, turns, async (lists, schedule) => {
      const pairs = await Promise.all(
        range(CLIENTS).map(() => Promise.all([deployment.newClient(protocol), connectPlain(protocol)])),
      );
      try {
        for (const client of pairs[0]) await client.pipeline([['FLUSHALL'], ['SCRIPT', 'FLUSH']]);
        const left = lists.map((list) => [...list]);
        for (const [who, count] of [...schedule, ...range(CLIENTS).map((who) => [who, Infinity])]) {
          const batch = left[who].splice(0, count);
          const [ours, theirs] = await Promise.all(pairs[who].map((client) => repliesTo(client, batch)));
          expect(ours).toEqual(theirs);
        }
      } finally {
        for (const client of pairs.flat()) client.close();
      }
    });
    await fc.assert(property, { seed: SEED + protocol, numRuns: RUNS, endOnFailure: true });
  });
});
