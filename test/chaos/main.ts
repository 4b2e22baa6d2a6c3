import { randomInt } from 'node:crypto';
import { mkdtempSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { groupBy } from '../../src/common/collections.js';
import { check } from './check.js';
import { commandLine, count, someOf } from './flags.js';
import { type Run, runChaos } from './run.js';
import { FAULTS, ROUND_CATEGORIES } from './schedule.js';

const SHOWN_PER_KIND = 5;

const {
  seed = randomInt(1, 1e6),
  seeds,
  faults,
  moves,
  rounds,
} = commandLine('chaos')
  .options({
    seed: count('seed', 'Decides the faults and the commands, though not their timing'),
    seeds: { ...count('seeds', 'Runs to make, with one seed after another'), default: 1 },
    rounds: {
      ...count('rounds', 'Faults to inject in each run, one after another'),
      default: ROUND_CATEGORIES.length,
    },
    faults: someOf(Object.keys(FAULTS), 'The kinds of fault'),
    moves: {
      type: 'boolean',
      default: true,
      describe: 'Move the keys in use from bucket to bucket meanwhile',
    },
  })
  .parseSync();

/** A seed does not repeat a run's timing, so a failed run's history is saved. */
function save({ operations, logs, outcomes }: Run): string {
  const folder = mkdtempSync(join(tmpdir(), 'keyferry-chaos-'));
  const timed = logs.map((line) => ({
    at: Math.round(+new Date(line.time) - performance.timeOrigin),
    ...line,
  }));
  const files = { operations, logs: timed.sort((a, b) => a.at - b.at), outcomes: [...outcomes] };
  for (const [name, lines] of Object.entries(files))
    writeFileSync(join(folder, `${name}.jsonl`), lines.map((line) => `${JSON.stringify(line)}\n`).join(''));
  return folder;
}

async function passes(seed: number): Promise<boolean> {
  console.log(`Seed ${seed}`);
  const run = await runChaos({ seed: String(seed), rounds, faults, moves, report: console.log });
  const { violations, lostInCrashes, cutOff } = check(run);

  console.log(`${run.operations.length} operations on ${run.outcomes.size} keys`);
  console.log(`${cutOff} were cut off or refused because of a fault, and told so`);
  console.log(`${lostInCrashes} acknowledged writes were lost by Redis's replication in a crash`);
  console.log(`${violations.length} violations`);
  for (const [kind, ofKind] of groupBy(violations, (violation) => violation.kind)) {
    console.log(`  ${kind}: ${ofKind.length}`);
    for (const { detail } of ofKind.slice(0, SHOWN_PER_KIND)) console.log(`    ${detail}`);
  }
  if (violations.length > 0) console.log(`The history and the proxies' logs are in ${save(run)}`);
  return violations.length === 0;
}

const failed = [];
for (let next = seed; next < seed + seeds; next++) {
  if (!(await passes(next).catch(console.error))) failed.push(next);
  console.log();
}
console.log(`${seeds - failed.length} of ${seeds} passed, in ${Math.round(performance.now() / 1000)} s`);
if (failed.length > 0) {
  console.log(`Failed seeds: ${failed.join(', ')}`);
  process.exitCode = 1;
}
