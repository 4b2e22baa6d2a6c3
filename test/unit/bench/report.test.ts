import { describe, expect, it } from 'vitest';
import { parseOptions } from '../../bench/options.js';
import { median, report, type Series } from '../../bench/report.js';
import { WORKLOADS } from '../../bench/workloads.js';

const [set, get] = WORKLOADS;

function series(contender: Series['contender'], rates: number[]): Series {
  const samples = rates.map((perSecond) => ({ perSecond, p50Ms: 1, p99Ms: 2, cpuUs: 3 }));
  return { contender, workload: set, samples };
}

describe("the benchmark's report", () => {
  it('takes the median of an odd or even number of rounds', () => {
    expect(median([100, 9, 20])).toBe(20);
    expect(median([100, 9, 20, 30])).toBe(25);
  });

  it('compares the median of keyferry with that of twemproxy', () => {
    const base = series('twemproxy', [100, 100, 100]);
    const fast = report([series('keyferry', [10, 101, 102]), base], new Map([['keyferry', 90]]));
    expect(fast).toMatch(/met +set, keyferry: perSecond 1.010 of twemproxy/);
    expect(fast).not.toContain('MISSED');
    const slow = report([series('keyferry', [93, 94, 500]), base], new Map([['keyferry', 200]]));
    expect(slow).toContain('MISSED set, keyferry: perSecond 0.940');
    expect(slow).toContain('MISSED memory');
  });

  it('compares each round with the same round of the peer', () => {
    const both = [series('keyferry', [110, 55, 60]), series('twemproxy', [100, 50, 100])];
    expect(report(both, new Map())).toMatch(/met +set, keyferry: perSecond 1.100 of twemproxy/);
  });

  it('compares cluster mode with multi mode', () => {
    const both = [series('keyferry', [100]), series('keyferry-cluster', [89])].map((it) => ({
      ...it,
      workload: get,
    }));
    expect(report(both, new Map([['keyferry', 90]]))).toContain(
      'MISSED get, keyferry-cluster: perSecond 0.890 of keyferry',
    );
  });

  it('claims no target without twemproxy', () => {
    expect(report([series('keyferry', [1])], new Map([['keyferry', 90]]))).toContain(
      'set, keyferry: not checked',
    );
  });
});

describe("the benchmark's options", () => {
  it('include Predixy only when there is a binary', () => {
    expect(parseOptions([], {}).contenders).not.toContain('predixy');
    expect(parseOptions([], { PREDIXY: 'predixy' })).toMatchObject({
      contenders: expect.arrayContaining(['predixy']),
    });
    expect(() => parseOptions(['--contenders=predixy'], {})).toThrow('Set PREDIXY');
  });

  it.each(['--rounds=1.5', '--seconds=0', '--requests=many', '--workloads=del', '--fast'])(
    'refuse %s',
    (flag) => {
      expect(() => parseOptions([flag], {})).toThrow(flag.split('=')[0]);
    },
  );
});
