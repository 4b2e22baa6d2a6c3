import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { MasterChoice } from '../../../src/topology/master-choice.js';
import { relationOf } from '../../../src/topology/node-relation.js';

const at = (host) => ({ host, port: 1 });
const key = (host) => `${host}:1`;
const OURS = 'ABC';

/**
 * The reports of Sentinels, one for each letter, that name each other and agree on the master. Their IDs differ from
 * one `generation` to another.
 */
function group(sentinels, master, epoch, { nodes = OURS, peers = sentinels, generation = 0 } = {}) {
  const reportOf = (name) => ({
    sentinel: key(name),
    claim: { address: at(master), epoch },
    nodes: [master, ...nodes].map(at),
    peers: [...peers]
      .filter((peer) => peer !== name)
      .map((peer) => ({ address: at(peer), id: peer + generation })),
  });
  return [...sentinels].map(reportOf);
}

const ours = (sentinels, master, epoch) => group(sentinels, master, epoch, { peers: 'pqr' });
const rebuilt = (sentinels, master, epoch) => group(sentinels, master, epoch, { generation: 1 });
const foreign = (sentinels, epoch) => group(sentinels, 'X', epoch, { nodes: 'XY' });

/** Returns the master after each step has lasted ten seconds. Sentinels that a step leaves out are unreachable. */
async function follow(seeds, relation, steps) {
  let answers = new Map();
  const update = () => {
    choice.updateGroups(answers, new Set());
    choice.decide(true);
  };
  const choice = new MasterChoice({
    seeds: new Set([...seeds].map(key)),
    compareNodes: async () => relation,
    onChange: update,
    log: { warn() {} },
  });
  let masters = '';
  for (const step of steps) {
    const down = [...'pqrstuv'].map((name) => [key(name), 'unreachable']);
    const said = step.flat().map((it) => (it.sentinel ? [it.sentinel, it] : [key(it), 'unknown name']));
    answers = new Map([...down, ...said]);
    update();
    await vi.advanceTimersByTimeAsync(10_000);
    masters += choice.claim?.address.host ?? '-';
  }
  choice.close();
  return masters;
}

beforeEach(() => void vi.useFakeTimers());
afterEach(() => void vi.useRealTimers());

const SETTLED = [ours('pqr', 'A', 5)];

// biome-ignore format: one case to a row
test.each([
  ['one member with a newer epoch is enough', 'p', 'unfit', [SETTLED, [ours('pq', 'A', 5), ours('r', 'B', 6)]], 'AB'],
  ['the peers are followed when the only seed is gone', 'p', 'unfit', [SETTLED, [ours('qr', 'B', 6)]], 'AB'],
  ['members that are behind do not win when the master is gone too', 'pqr', 'only master', [[ours('pq', 'B', 4), ours('r', 'A', 5)], [ours('pq', 'B', 4)]], 'AA'],
  ['nor when they were down at the start', 'pqr', 'only master', [[ours('r', 'A', 5)], [ours('pq', 'B', 4)]], 'AA'],
  ['they do when they have made the master a replica again', 'pqr', 'successor', [[ours('r', 'A', 5)], [ours('pq', 'B', 4)]], 'AB'],
  ['members that are behind on the same master do not lower the epoch', 'pqr', 'unfit', [[ours('pq', 'A', 3), ours('r', 'A', 5)], [ours('pq', 'A', 3)], [ours('pq', 'B', 4)]], 'AAA'],
  ['rebuilt Sentinels fail over by their own epochs', 'pqr', 'unfit', [SETTLED, [rebuilt('pq', 'A', 0)], [rebuilt('pq', 'B', 1)]], 'AAB'],
  ['also with the same IDs', 'pqr', 'unfit', [SETTLED, [ours('pq', 'A', 0)], [ours('pq', 'B', 1)]], 'AAB'],
  ['also at new addresses', 'p', 'unfit', [SETTLED, [rebuilt('pst', 'A', 0)], [group('st', 'B', 1, { peers: 'pst', generation: 1 })]], 'AAB'],
  ['also when their failover came unseen and the master is gone', 'pqr', 'only master', [SETTLED, [rebuilt('pq', 'B', 1)]], 'AB'],
  ['also when it reached the same epoch', 'pqr', 'only master', [SETTLED, [ours('pq', 'B', 5)]], 'AB'],
  ['also when they were down at the start', 'pqr', 'only master', [[ours('r', 'A', 5)], [rebuilt('pq', 'B', 1)]], 'AB'],
  ['one rebuilt Sentinel is no quorum', 'pqr', 'only master', [SETTLED, [rebuilt('p', 'B', 0)]], 'AA'],
  ['a quorum does not go back to a known node while the master is up', 'pqr', 'unrelated', [SETTLED, [rebuilt('pqr', 'B', 0)]], 'AA'],
  ['not even when it knows no other node', 'pqr', 'unrelated', [SETTLED, [group('pqr', 'B', 0, { nodes: '' })]], 'AA'],
  ['a Sentinel that returns from before the rebuild does not win by its epoch', 'pqr', 'unfit', [SETTLED, [rebuilt('pq', 'A', 0)], [rebuilt('pq', 'B', 1)], [rebuilt('pq', 'B', 1), ours('r', 'A', 5)]], 'AABB'],
  ['nor for a proxy that starts then, if its master is gone', 'pqr', 'only master', [[rebuilt('pq', 'B', 1), ours('r', 'A', 5)]], 'B'],
  ['its next failover counts', 'pqr', 'unfit', [SETTLED, [rebuilt('pq', 'A', 0)], [rebuilt('pq', 'A', 0), ours('r', 'C', 6)]], 'AAC'],
  ['a seed that has left is outvoted, however large its new group', 'pqr', 'unrelated', [SETTLED, [ours('pq', 'A', 5), foreign('rstuv', 9)]], 'AA'],
  ['also at the start', 'pqr', 'unrelated', [[ours('pq', 'A', 5), foreign('rstuv', 9)]], 'A'],
  ['also when it alone answers, and its master is a copy of ours', 'pqr', 'successor', [SETTLED, [foreign('rst', 9)]], 'AA'],
  ['peers that have left count for nothing without a seed', 'p', 'unrelated', [SETTLED, [foreign('qr', 9)]], 'AA'],
  ['a peer that has left does not keep a dropped name alive', 'pqr', 'unrelated', [SETTLED, ['p', 'q', foreign('r', 9)]], 'A-'],
  ['two seeds with two masters give no first choice', 'pr', 'unrelated', [[group('pq', 'A', 5), foreign('rs', 9)]], '-'],
  ['a wrong first choice is given up when most seeds answer', 'pqr', 'unrelated', [[foreign('rst', 9)], [group('pq', 'A', 5), foreign('rst', 9)]], 'XA'],
  ['the seeds are followed to a new group while the old one runs on', 'p', 'unrelated', [SETTLED, [ours('qr', 'A', 5), foreign('pst', 0)]], 'AX'],
  ['a name that is dropped and monitored anew is followed', 'pqr', 'unrelated', [SETTLED, ['p', 'q'], [], [group('pq', 'B', 0, { nodes: '' })]], 'A--B'],
])('%s', async (_, seeds, relation, steps, masters) => {
  expect(await follow(seeds, relation, steps)).toBe(masters);
});

const info = (role, id, formerId = '0') =>
  `role:${role}\r\nmaster_replid:${id}\r\nmaster_replid2:${formerId}\r\n`;

test.each([
  ['was promoted from the master in use', info('master', 'a'), info('master', 'b', 'a'), 'successor'],
  ['has the master in use as its replica', info('slave', 'b'), info('master', 'b'), 'successor'],
  ['was replaced by the master in use', info('master', 'b', 'a'), info('master', 'a'), 'unfit'],
  ['is a replica', '', info('slave', 'a'), 'unfit'],
  ['does not answer', info('master', 'a'), '', 'unfit'],
  ['alone answers', '', info('master', 'b'), 'only master'],
  ['has an unrelated replication ID', info('master', 'a'), info('master', 'b'), 'unrelated'],
])('a candidate that %s', (_, inUse, candidate, expected) => {
  expect(relationOf(inUse, candidate)).toBe(expected);
});
