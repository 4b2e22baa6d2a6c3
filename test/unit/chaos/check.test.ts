import { expect, test } from 'vitest';
import { check } from '../../chaos/check.js';

const UNKNOWN = "ERR lost the connection to bucket 'b1' (gone); the outcome of the command is unknown";
const REFUSED = "MASTERDOWN 'b1' has no master";
const IN_DOUBT = "TRYAGAIN the locator is in doubt about 'k'";
const CRASH = {
  fault: 'crash',
  target: 'b1',
  startedAt: 5000,
  endedAt: 8000,
  mayLose: new Set(['k']),
  mayFail: true,
  mayRefuse: false,
};
const PLANNED = { ...CRASH, mayLose: new Set(), mayFail: false };
const FLUSH = { ...PLANNED, fault: 'flush', target: 'locator', mayFail: true, mayRefuse: true };

const operation = (kind, token, answer, at = 4900) => ({
  kind,
  client: 'c',
  key: 'k',
  token,
  sentAt: at,
  answeredAt: at + 200,
  ...answer,
});
const append = (token, reply, at) => operation('append', token, { reply }, at);
const failed = (token, error, at) => operation('append', token, { error }, at);
const read = (reply) => operation('read', 'r', { reply });
const remove = (answer) => operation('remove', 'gone', answer);
const held = (tokens, holders = ['b1']) => ({ tokens, holders, home: 'b1' });
const reading = (list, inDoubt) => ({ proxy: 'p', inDoubt, lists: new Map([['k', list]]) });

/** `removed` is the list that a removal took away. The rest of `more` replaces parts of the history. */
function checkHistory(
  operations,
  tokens,
  incident = CRASH,
  { holders = ['b1'], removed = [], ...more } = {},
) {
  const outcomes = new Map([
    ['k', held(tokens, holders)],
    ['gone', held(removed)],
  ]);
  const result = check({ operations, incidents: [incident], outcomes, readings: [], doubts: [], ...more });
  return { ...result, violations: result.violations.map(({ kind }) => kind) };
}

/** The key holds a and b, and the proxies have been asked for it. */
const afterReadings = (...readings) => [[append('a', 1), append('b', 2)], ['a', 'b'], FLUSH, { readings }];
const TWO_FAULTS = { incidents: [FLUSH, { ...FLUSH, startedAt: 9000, endedAt: 12_000 }] };

test('a faultless history passes', () => {
  const operations = [
    read(null),
    append('a', 1),
    read('a'),
    operation('echo', 'e', { reply: 'e' }),
    append('b', 2),
  ];
  expect(checkHistory(operations, ['a', 'b'])).toEqual({ violations: [], lostInCrashes: 0, cutOff: 0 });
});

test('a write that a crash lost is counted separately, and may have been read', () => {
  const operations = [append('a', 1), append('b', 2), read('b'), read('a'), append('c', 2)];
  expect(checkHistory(operations, ['a', 'c'])).toEqual({ violations: [], lostInCrashes: 1, cutOff: 0 });
});

test('a write with an unknown outcome may or may not have run', () => {
  const operations = [failed('a', UNKNOWN), failed('b', UNKNOWN), read('a')];
  expect(checkHistory(operations, ['a'])).toEqual({ violations: [], lostInCrashes: 0, cutOff: 2 });
});

test('a key may be removed and created again', () => {
  const operations = [append('a', 1), remove({ reply: 'OK' }), read(null), append('b', 1)];
  expect(checkHistory(operations, ['b'], PLANNED, { removed: ['a'] }).violations).toEqual([]);
});

test('a removal with an unknown outcome may or may not have run', () => {
  const operations = [append('a', 1), remove({ error: UNKNOWN })];
  expect(checkHistory([...operations, read('a')], ['a'], FLUSH).violations).toEqual([]);
  expect(checkHistory([...operations, read(null)], [], FLUSH, { removed: ['a'] }).violations).toEqual([]);
});

test('a crash may undo a removal that has been seen', () => {
  const operations = [append('a', 1), remove({ reply: 'OK' }), read(null), read('a')];
  expect(checkHistory(operations, ['a'])).toEqual({ violations: [], lostInCrashes: 1, cutOff: 0 });
});

test('a data fault may cause clear errors, if the client is served afterwards', () => {
  const operations = [failed('a', IN_DOUBT), append('b', 1, 8500)];
  const readings = [reading(IN_DOUBT, true), reading(['b'], true), reading(['b'], false)];
  const result = checkHistory(operations, ['b'], FLUSH, { ...TWO_FAULTS, readings });
  expect(result).toEqual({ violations: [], lostInCrashes: 0, cutOff: 1 });
});

test.each(
  [
    ['lost', 'a write is gone after a planned failover', [append('a', 1)], [], PLANNED],
    ['lost', 'a write from long before a crash is gone', [append('a', 1, 1000)], []],
    ['lost', 'a write from after a crash is gone', [append('a', 1, 9000)], []],
    [
      'lost',
      "a write is gone after another bucket's crash",
      [append('a', 1)],
      [],
      { ...CRASH, target: 'b2', mayLose: new Set(['other']) },
    ],
    ['doubled', 'a write ran twice', [append('a', 1)], ['a', 'a']],
    ['doubled', 'a write with an unknown outcome ran twice', [failed('a', UNKNOWN)], ['a', 'a']],
    ['reordered', 'two writes changed places', [append('a', 2), append('b', 1)], ['b', 'a']],
    ['misdelivered', "a write got another's reply", [append('a', 7)], ['a']],
    ['misdelivered', "an echo got another's reply", [operation('echo', 'e', { reply: 'f' })], []],
    ['misdelivered', 'a read saw a later write', [read('a'), append('a', 1)], ['a']],
    ['stale', 'a read missed an earlier write', [append('a', 1), append('b', 2), read('a')], ['a', 'b']],
    ['lost', 'a write is gone after a data fault', [append('a', 1)], [], FLUSH],
    ['lost', 'a removed key is back', [append('a', 1), remove({ reply: 'OK' })], ['a'], FLUSH],
    [
      'misdelivered',
      'a read saw a removed key',
      [append('a', 1), remove({ reply: 'OK' }), read('a')],
      [],
      FLUSH,
      { removed: ['a'] },
    ],
    [
      'phantom',
      'a refused removal ran',
      [append('a', 1), remove({ error: IN_DOUBT })],
      [],
      FLUSH,
      { removed: ['a'] },
    ],
    ['phantom', 'a write that a doubt refused ran', [failed('a', IN_DOUBT)], ['a'], FLUSH],
    ['false nil', 'a read missed the key', [append('a', 1), read(null)], ['a'], FLUSH],
    ['false nil', 'a removal missed the key', [append('a', 1), remove({ reply: null })], ['a'], FLUSH],
    [
      'false nil',
      'a read missed the key after a removal that never ran',
      [append('a', 1), remove({ error: UNKNOWN }), read(null)],
      ['a'],
      FLUSH,
    ],
    ['false nil', 'a proxy missed the key during the repair', ...afterReadings(reading([], true))],
    ['false nil', 'a proxy missed the key after the repair', ...afterReadings(reading([], false))],
    [
      'disagreement',
      'two proxies differ during the repair',
      ...afterReadings(reading(['a', 'b'], true), reading(['a'], true)),
    ],
    [
      'disagreement',
      'two proxies differ after the repair',
      ...afterReadings(reading(['b'], false), reading(['a', 'b'], false)),
    ],
    ['error', 'a proxy refuses a key after the repair', ...afterReadings(reading(IN_DOUBT, false))],
    [
      'error',
      'a proxy gives an unclear error during the repair',
      ...afterReadings(reading('ERR oops', true)),
    ],
    ['error', 'a crash is blamed on a doubt', [failed('a', IN_DOUBT)], []],
    ['doubt', 'the repair never ended', [], [], FLUSH, { doubts: ['the locator was emptied'] }],
    ['stall', 'a client only gets errors', [failed('a', IN_DOUBT, 9500)], [], FLUSH, TWO_FAULTS],
    ['phantom', 'a refused write ran', [failed('a', REFUSED)], ['a']],
    ['phantom', "a key holds another's write", [], ['z']],
    ['fork', 'a key is in two buckets', [append('a', 1)], ['a'], CRASH, { holders: ['b1', 'b2'] }],
    ['misplaced', 'a key is not where its location says', [], [], CRASH, { holders: ['b2'] }],
    ['error', 'a planned failover gave an error', [failed('a', UNKNOWN)], [], PLANNED],
    ['error', 'an error came while no fault was active', [failed('a', REFUSED, 1000)], []],
    ['error', 'READONLY reached a client', [failed('a', "READONLY You can't write")], []],
  ].map(([kind, name, ...history]) => [kind, name, history]),
)('it reports "%s" when %s', (kind, _, history) => {
  expect(checkHistory(...history).violations).toEqual([kind]);
});

test('a crash beside a lagging replica excuses only the writes between the start of the lag and the crash', () => {
  const lagged = { ...CRASH, unreplicated: { startedAt: 5200, endedAt: 6500 } };
  const lose = (at) => checkHistory([append('a', 1, at)], [], lagged, { holders: [] }).violations;
  expect([4900, 6000, 7000].map(lose)).toEqual([['lost'], [], ['lost']]);
});

test("no write to a new key may be acknowledged while the locator's replica lags", () => {
  const lagged = { ...PLANNED, target: 'locator', locatorLag: { startedAt: 5200, endedAt: 6500 } };
  const write = (at) => checkHistory([append('a', 1, at)], ['a'], lagged).violations;
  expect([5100, 6000, 6400].map(write)).toEqual([[], ['unreplicated location'], []]);
});
