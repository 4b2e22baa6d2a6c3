import { Random } from '../chaos/random.js';
import { clientOf, DATABASES } from './import.js';
import { Load } from './load.js';

const SCRIPT = "redis.call('INCR', ARGV[1]); redis.call('RPUSH', ARGV[2], redis.call('GET', ARGV[1]))";

/** Keeps a source busy with writes whose result is wrong if one is lost, repeated or reordered. Many span buckets. */
export function keepWriting(address, seed = 1) {
  const redis = clientOf(address);
  const random = new Random(`import ${seed}`);
  const pick = (items) => random.pick(items);
  const key = (kind) => `${kind}:${random.below(30)}`;
  let serial = 0;
  const steps = [
    () => [['select', pick(DATABASES)]],
    () => [['incr', key('n')]],
    () => [['append', key('s'), 'x']],
    () => [['set', key('s'), serial++, 'EX', 2000]],
    () => [['persist', key('s')]],
    () => [['mset', key('s'), serial++, key('s'), serial++]],
    () => [['msetnx', key('s'), serial++, `new:${serial}`, 1]],
    () => [['del', key('s'), key('n'), key('l')]],
    () => [['rename', key('s'), key('s')]],
    () => [['move', key('n'), pick(DATABASES)]],
    () => [['copy', key('l'), key('l'), 'DB', pick(DATABASES), 'REPLACE']],
    () => [['rpush', key('l'), serial++]],
    () => [['lmove', key('l'), pick([key('l'), 'big:list']), 'LEFT', 'RIGHT']],
    () => [['sort', key('l'), 'ALPHA', 'STORE', key('l')]],
    () => [['sadd', key('set'), serial++ % 50]],
    () => [['smove', key('set'), key('set'), serial % 50]],
    () => [['sunionstore', key('set'), key('set'), key('set')]],
    () => [['bitop', 'XOR', key('s'), key('s'), key('s')]],
    () => [
      ['rpush', 'big:list', serial++],
      ['lpop', 'big:list'],
    ],
    () => [
      ['hincrby', 'big:hash', `n${serial % 5}`, 1],
      ['expire', 'big:hash', 3000 + serial],
    ],
    () => [
      ['spop', 'big:set'],
      ['sadd', 'big:set', serial++],
    ],
    () => [['zincrby', 'big:zset', 0.1, `m${serial % 5}`]],
    () => [['xadd', 'big:stream', 'MAXLEN', '~', 700, '*', 'n', serial++]],
    () => [
      ['multi'],
      ['incr', key('n')],
      ['select', pick(DATABASES)],
      ['rpush', key('l'), serial++],
      ['exec'],
    ],
    () => [['eval', SCRIPT, 0, key('n'), key('l')]],
    () => [['publish', 'news', serial]],
  ];

  return new Load().add(async () => {
    const commands = Array.from({ length: 20 }, () => pick(steps)()).flat();
    // Some commands fail, such as RENAME of a missing key, as they would in an application.
    await Promise.allSettled(commands.map((command) => redis.call(...command)));
    await new Promise((resolve) => setTimeout(resolve, 5));
  });
}
