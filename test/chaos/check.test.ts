import { expect, test } from 'vitest';
import { check } from './check.js';

const UNKNOWN = "ERR lost the connection to bucket 'b1' (gone); the outcome of the command is unknown";
const REFUSED = "MASTERDOWN 'b1' has no master";
const CRASH = { fault: 'crash', target: 'b1', startedAt: 5000, endedAt: 8000, mayLose: true, mayFail: true };
const PLANNED = { ...CRASH, mayLose: false, mayFail: false };

const operation = (kind, token, answer, at = 4900) => ({
  kind,
  key: 'k',
  token,
  sentAt: at,
  answeredAt: at + 200,
  ...answer,
});
const append = (token, reply, at) => operation('append', token, { reply }, at);
const failed = (token, error, at) => operation('append', token, { error }, at);
const read = (reply) => operation('read', 'r', { reply });

function judge(operations, tokens, incident = CRASH, holders = ['b1']) {
  const outcomes = new Map([['k', { tokens, holders, homes: ['b1'] }]]);
  const verdict = check({ operations, incidents: [incident], outcomes });
  return { ...verdict, violations: verdict.violations.map(({ kind }) => kind) };
}

test('a faultless history passes', () => {
  const operations = [
    read(null),
    append('a', 1),
    read('a'),
    operation('echo', 'e', { reply: 'e' }),
    append('b', 2),
  ];
  expect(judge(operations, ['a', 'b'])).toEqual({ violations: [], lostInCrashes: 0, cutOff: 0 });
});

test('a write that a crash lost is set apart, and may have been read', () => {
  const operations = [append('a', 1), append('b', 2), read('b'), read('a'), append('c', 2)];
  expect(judge(operations, ['a', 'c'])).toEqual({ violations: [], lostInCrashes: 1, cutOff: 0 });
});

test('a write with an unknown outcome may or may not have run', () => {
  const operations = [failed('a', UNKNOWN), failed('b', UNKNOWN), read('a')];
  expect(judge(operations, ['a'])).toEqual({ violations: [], lostInCrashes: 0, cutOff: 2 });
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
      { ...CRASH, target: 'locator' },
    ],
    ['doubled', 'a write ran twice', [append('a', 1)], ['a', 'a']],
    ['doubled', 'a write with an unknown outcome ran twice', [failed('a', UNKNOWN)], ['a', 'a']],
    ['reordered', 'two writes changed places', [append('a', 2), append('b', 1)], ['b', 'a']],
    ['misdelivered', "a write got another's reply", [append('a', 7)], ['a']],
    ['misdelivered', "an echo got another's reply", [operation('echo', 'e', { reply: 'f' })], []],
    ['misdelivered', 'a read saw a later write', [read('a'), append('a', 1)], ['a']],
    ['stale', 'a read missed an earlier write', [append('a', 1), append('b', 2), read('a')], ['a', 'b']],
    ['stale', 'a read missed the key', [append('a', 1), read(null)], ['a']],
    ['phantom', 'a refused write ran', [failed('a', REFUSED)], ['a']],
    ['phantom', "a key holds another's write", [], ['z']],
    ['misplaced', 'a key is in two buckets', [append('a', 1)], ['a'], CRASH, ['b1', 'b2']],
    ['misplaced', 'a key is not where its location says', [], [], CRASH, ['b2']],
    ['error', 'a planned failover gave an error', [failed('a', UNKNOWN)], [], PLANNED],
    ['error', 'an error came in calm weather', [failed('a', REFUSED, 1000)], []],
    ['error', 'READONLY reached a client', [failed('a', "READONLY You can't write")], []],
  ].map(([kind, name, ...history]) => [kind, name, history]),
)('it reports "%s" when %s', (kind, _, history) => {
  expect(judge(...history).violations).toEqual([kind]);
});
