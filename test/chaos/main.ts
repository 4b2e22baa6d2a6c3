import { randomInt } from 'node:crypto';
import { check } from './check.js';
import { FAULTS } from './faults.js';
import { commandLine, count, someOf } from './flags.js';
import { runChaos } from './run.js';

const SHOWN_VIOLATIONS = 20;

const {
  seed = String(randomInt(1e6)),
  faults,
  moves,
  rounds = faults.length,
} = commandLine('chaos')
  .options({
    seed: { type: 'string', describe: 'Decides the faults and the commands, though not their timing' },
    rounds: count('rounds', 'Faults to inject, one after another. Without it, each kind once'),
    faults: someOf(Object.keys(FAULTS), 'The kinds of fault'),
    moves: {
      type: 'boolean',
      default: true,
      describe: 'Move the keys in use from bucket to bucket meanwhile',
    },
  })
  .parseSync();

console.log(`Seed ${seed}`);
const history = await runChaos({ seed, rounds, faults, moves, report: console.log });
const { violations, lostInCrashes, cutOff } = check(history);

console.log(`\n${history.operations.length} operations on ${history.outcomes.size} keys`);
console.log(`${cutOff} were cut off by a fault, and told so`);
console.log(`${lostInCrashes} acknowledged writes were lost by Redis's replication in a crash`);
console.log(`${violations.length} violations`);
for (const { kind, detail } of violations.slice(0, SHOWN_VIOLATIONS)) console.log(`  ${kind}: ${detail}`);
if (violations.length > 0) process.exitCode = 1;
