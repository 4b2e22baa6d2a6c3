import { expect, test } from 'vitest';
import { Bed, range } from './helpers.js';

const bed = new Bed('multi');

/** Each value is different all the way through, so that a piece of another would show. */
const valueFor = (name, size) => `${name}|`.repeat(size).slice(0, size);

test('large values of many clients never mix, although their memory is used again', async () => {
  const sizes = [10, 20_000, 65_500, 70_000, 131_072, 300_000, 1_100_000];
  const clients = await Promise.all(range(6).map(() => bed.connect()));
  await Promise.all(
    clients.map(async (client, c) => {
      for (const round of range(4)) {
        const values = sizes.map((size, i) => valueFor(`${c}.${round}.${i}`, size + c));
        const replies = await client.pipeline([
          ...values.flatMap((value, i) => [
            ['SET', `${c}:${i}`, value, 'EX', 100],
            ['GET', `${c}:${i}`],
          ]),
          ['MGET', ...values.map((_, i) => `${c}:${i}`)],
        ]);
        const read = [...values.map((_, i) => replies[2 * i + 1]), ...replies.at(-1)];
        expect(read.map((value, i) => value === values[i % values.length])).toEqual(read.map(() => true));
      }
    }),
  );
});

test("a pipeline's first reply does not wait for a later one from a bucket that is stuck", async () => {
  await Promise.all([bed.rig.place('quick', 'bucket-1'), bed.rig.place('slow', 'bucket-2')]);
  const client = await bed.connect();
  await client.call('MSET', 'quick', 1, 'slow', 2);
  const stuck = await bed.rig.topology.master('bucket-2');
  await stuck.freeze();
  try {
    client.send(['GET', 'quick'], ['GET', 'slow']);
    expect(await client.read(5000)).toBe('1');
  } finally {
    await stuck.thaw();
  }
  expect(await client.read()).toBe('2');
});
