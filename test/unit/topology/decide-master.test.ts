import fc from 'fast-check';
import { expect, test } from 'vitest';
import { decideMaster, isUnmonitored } from '../../../src/topology/decide-master.js';

const claim = (port, epoch) => ({ address: { host: 'node', port }, epoch });
const [OLD, NEW] = [claim(1, 1), claim(2, 2)];
const [DOWN, UNKNOWN] = ['unreachable', 'unknown name'];

test.each([
  ['the first choice is the newest epoch', undefined, [OLD, NEW, OLD], NEW],
  ['one Sentinel with a newer epoch is enough', OLD, [OLD, OLD, NEW], NEW],
  ['stale Sentinels do not win while the newer one is away', NEW, [OLD, OLD, DOWN], NEW],
  ['another address in the same epoch changes nothing', NEW, [claim(3, 2), NEW], NEW],
  ['a master that all monitor anew is followed', NEW, [claim(3, 0), claim(3, 0)], claim(3, 0)],
  ['with no Sentinel the master stays', NEW, [DOWN, DOWN], NEW],
  ['a minority that does not know the name cannot remove the master', NEW, [UNKNOWN, DOWN, DOWN], NEW],
  ['a majority that does not know the name removes the master', NEW, [UNKNOWN, UNKNOWN, DOWN], undefined],
  ['the master stays while one Sentinel knows the name', NEW, [UNKNOWN, UNKNOWN, NEW], NEW],
])('%s', (_, current, opinions, expected) => {
  expect(decideMaster(current, opinions)).toEqual(expected);
});

const claims = fc.nat(5).map((epoch) => claim(epoch % 2, epoch));
const opinions = fc.array(fc.oneof(claims, fc.constantFrom(DOWN, UNKNOWN)), { minLength: 1, maxLength: 5 });

test('the order of the Sentinels does not matter, and asking again changes nothing', () => {
  const property = fc.property(fc.option(claims, { nil: undefined }), opinions, (current, heard) => {
    const choice = decideMaster(current, heard);
    expect(decideMaster(current, heard.toReversed())).toEqual(choice);
    expect(decideMaster(choice, heard)).toEqual(choice);
  });
  fc.assert(property, { seed: 4, numRuns: 500 });
});

test('while any Sentinel is unreachable the epoch never goes back', () => {
  const property = fc.property(claims, opinions, (current, heard) => {
    fc.pre(!isUnmonitored([...heard, DOWN]));
    const newest = Math.max(current.epoch, ...heard.map((opinion) => opinion.epoch ?? 0));
    expect(decideMaster(current, [...heard, DOWN]).epoch).toBe(newest);
  });
  fc.assert(property, { seed: 4, numRuns: 500 });
});
