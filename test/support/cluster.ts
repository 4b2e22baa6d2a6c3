import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { expect, onTestFinished } from 'vitest';
import { formatAddress } from '../../src/common/address.js';
import { hashSlot } from '../../src/routing/cluster/hash-slot.js';
import { nodeId } from '../../src/tools/dev/cluster.js';
import { parseNodes } from '../../src/topology/cluster-nodes.js';
import { until } from './poll.js';

export const slotOf = (tag) => hashSlot(Buffer.from(tag), 0, tag.length);

/** Shard keys whose slots are in this range. */
export function tagsIn(first, last, count) {
  const tags = new Map();
  for (let i = 0; tags.size < count; i++) {
    const slot = slotOf(`t${i}`);
    if (slot >= first && slot <= last) tags.set(slot, `t${i}`);
  }
  return [...tags.values()];
}

/** Follows a scan from `cursor` to its end. */
export async function scanFrom(client, cursor = '0', between = async () => {}) {
  const keys = new Set();
  for (let calls = 0, at = cursor; calls === 0 || at !== '0'; calls++) {
    expect(calls).toBeLessThan(300);
    const [next, found] = await client.call('SCAN', at, 'COUNT', 50);
    for (const key of found) keys.add(key);
    at = next;
    await between(keys);
  }
  return keys;
}

/** The live master that says it has the slot of this shard key. */
export async function ownerOf(deployment, tag) {
  const slot = slotOf(tag);
  for (const node of deployment.topology.all.filter(({ live }) => live)) {
    const self = parseNodes(await node.call('CLUSTER', 'NODES'), node.address).find(({ own }) => own);
    if (self.slots.some(([first, last]) => first <= slot && slot <= last)) return node;
  }
  throw new Error(`no master has slot ${slot}`);
}

/** Starts to migrate a shard key's slot by hand. The migration ends with `finish`, or else with the test. */
export async function beginSlotMove(deployment, tag, target = undefined) {
  const slot = slotOf(tag);
  const [masters, from] = [await deployment.masters(), await ownerOf(deployment, tag)];
  const to = target ?? masters.find((node) => node !== from);
  await to.call('CLUSTER', 'SETSLOT', slot, 'IMPORTING', nodeId(from));
  await from.call('CLUSTER', 'SETSLOT', slot, 'MIGRATING', nodeId(to));

  const migrate = (...keys) =>
    from.call('MIGRATE', to.address.host, to.address.port, '', 0, 10_000, 'KEYS', ...keys);
  const close = async () => {
    const keys = await from.call('CLUSTER', 'GETKEYSINSLOT', slot, 100_000);
    if (keys.length > 0) await migrate(...keys);
    await to.call('CLUSTER', 'SETSLOT', slot, 'NODE', nodeId(to));
    for (const node of new Set([from, ...masters])) {
      // A master that has heard of the loss of its last slot is a replica by now.
      await node.call('CLUSTER', 'SETSLOT', slot, 'NODE', nodeId(to)).catch((problem) => {
        if (!problem.message.includes('only with masters')) throw problem;
      });
    }
  };
  let closing: Promise<void> | undefined;
  const finish = () => (closing ??= close());
  onTestFinished(finish);
  return { from, to, migrate, finish };
}

export async function moveSlot(deployment, tag, target = undefined) {
  await (await beginSlotMove(deployment, tag, target)).finish();
}

/** Moves the lowest slots of one master to another, with redis-cli. */
export async function reshard(from, to, slots) {
  const cli = (...args) => promisify(execFile)('redis-cli', ['--cluster', ...args]);
  const address = formatAddress(to.address);
  await until(() => cli('check', address), { what: 'the nodes to agree' });
  const ends = ['--cluster-from', nodeId(from), '--cluster-to', nodeId(to)];
  // Migrating few keys at a time keeps each slot half moved for longer.
  await cli(
    'reshard',
    address,
    ...ends,
    '--cluster-slots',
    String(slots),
    '--cluster-pipeline',
    '3',
    '--cluster-yes',
  );
}
