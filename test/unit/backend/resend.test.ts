import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { BLOCKING, Call, ONE_KEY, REPEATABLE } from '../../../src/backend/call.js';
import { decideResends, wasRefused } from '../../../src/backend/resend.js';
import { encode } from '../../support/resp.js';

const READONLY = "-READONLY You can't write against a read only replica.\r\n";
const [ALICE, BOB] = [{}, {}];
const KINDS = {
  read: REPEATABLE | ONE_KEY,
  write: ONE_KEY,
  'wide read': REPEATABLE,
  'wide write': 0,
  'blocked write': BLOCKING,
};

function callOf(kind, { key = 'k', reply = '', origin = ALICE, expected = 1, attempts = 0 } = {}) {
  // The command lies in the middle of a buffer, as a pipelined command does.
  const request = Buffer.concat([encode(['PING']), encode(['COMMAND', key, 'value'])]);
  const call = new Call(request, encode(['PING']).length, request.length, KINDS[kind], { settled() {} });
  call.setReply(Buffer.from(reply));
  return Object.assign(call, { origin, expected, attempts });
}

const OUTAGE = { outage: true, deposed: false };
const DEPOSED = { outage: true, deposed: true };
const HEALTHY = { outage: false, deposed: false };

describe('a call on its own', () => {
  test.each([
    ['an unanswered read is sent again', 'read', '', HEALTHY, 'resend'],
    ['an unanswered write is unknown', 'write', '', OUTAGE, 'unknown'],
    ['a refused write is sent again', 'write', READONLY, OUTAGE, 'resend'],
    ["a refusal from a healthy master is a script's own reply", 'write', READONLY, HEALTHY, 'deliver'],
    ['a write that the master ran is delivered', 'write', '+OK\r\n', OUTAGE, 'deliver'],
    ['a write that a deposed master ran is unknown', 'write', '+OK\r\n', DEPOSED, 'unknown'],
    ['a read that a deposed master answered is sent again', 'read', ':1\r\n', DEPOSED, 'resend'],
    ['a blocked write is sent again after an outage', 'blocked write', '', OUTAGE, 'resend'],
    ['a blocked write that only lost its connection is unknown', 'blocked write', '', HEALTHY, 'unknown'],
  ])('%s', (_, kind, reply, circumstances, decision) => {
    expect(decideResends([callOf(kind, { reply })], circumstances)).toEqual([decision]);
  });

  test('one that keeps breaking its connection is given up', () => {
    expect(decideResends([callOf('read', { attempts: 5 })], HEALTHY)).toEqual(['overtaken']);
    expect(decideResends([callOf('blocked write', { attempts: 5 })], OUTAGE)).toEqual(['unknown']);
  });
});

describe('a read before a write that may have run', () => {
  test.each([
    ['is not sent again on the same key', 'write', {}, 'overtaken'],
    ['is not sent again when the keys are not known', 'wide write', { key: 'other' }, 'overtaken'],
    ['is sent again on another key', 'write', { key: 'k\r\n' }, 'resend'],
    ['is sent again for another client', 'write', { origin: BOB }, 'resend'],
  ])('%s', (_, kind, write, decision) => {
    expect(decideResends([callOf('read'), callOf(kind, write)], OUTAGE)).toEqual([decision, 'unknown']);
  });
});

describe('a refusal', () => {
  test.each([
    ['is not a value that reads like one', `$${READONLY.length}\r\n${READONLY}\r\n`, 1, false],
    ['is not any other error', '-WRONGTYPE no\r\n', 1, false],
    ['covers an aborted transaction', `+OK\r\n${READONLY}-EXECABORT discarded\r\n`, 3, true],
    ['does not cover a transaction that ran', `+OK\r\n+QUEUED\r\n*1\r\n${READONLY}`, 3, false],
    [
      'does not cover commands that ran singly',
      '-LOADING Redis is loading\r\n:1\r\n-ERR EXEC without MULTI\r\n',
      3,
      false,
    ],
  ])('%s', (_, reply, expected, refused) => {
    expect(wasRefused(callOf('write', { reply, expected }))).toBe(refused);
  });
});

test('in any pipeline, no write that may have run is sent again or overtaken by a call on its key', () => {
  const calls = fc.array(
    fc.record({
      kind: fc.constantFrom('read', 'write', 'wide read', 'wide write'),
      key: fc.constantFrom('', 'a', 'b'),
      reply: fc.constantFrom('', '+OK\r\n', READONLY),
      origin: fc.constantFrom(ALICE, BOB),
    }),
  );
  const property = fc.property(calls, fc.constantFrom(OUTAGE, DEPOSED, HEALTHY), (sent, circumstances) => {
    const decisions = decideResends(
      sent.map((call) => callOf(call.kind, call)),
      circumstances,
    );
    const mayHaveRun = ({ kind, reply }) => kind.endsWith('write') && reply !== READONLY;
    const collide = (a, b) => a.origin === b.origin && (a.key === b.key || /wide/.test(a.kind + b.kind));

    for (const [i, call] of sent.entries()) {
      const later = sent.slice(i + 1).filter((other) => collide(call, other));
      if (mayHaveRun(call)) expect(['deliver', 'unknown']).toContain(decisions[i]);
      if (decisions[i] === 'resend') expect(later.some(mayHaveRun)).toBe(false);
      if (decisions[i] === 'deliver') expect(call.reply).not.toBe('');
      if (decisions[i] === 'overtaken') expect(later.some(({ kind }) => kind.endsWith('write'))).toBe(true);
    }
  });
  fc.assert(property, { seed: 4, numRuns: 500 });
});
