// Sets up what a task needs and runs it: `node scripts/run.mjs TASK [its arguments]`.
import { parseArgs } from 'node:util';
import { setUp } from './setup/index.mjs';
import { fail, runNodeAndExit } from './setup/shell.mjs';
import { APP_TOOLS, git, nutcracker, REDIS_TOOLS, TEST_TOOLS, taskset } from './setup/tools.mjs';

const [name, ...args] = process.argv.slice(2);
const { values } = parseArgs({ args, options: { contenders: { type: 'string' } }, strict: false });
const runsTwemproxy = String(values.contenders ?? 'twemproxy').includes('twemproxy');

const tsx = (file) => ['--import', 'tsx', file];
const vitest = (...flags) => ['node_modules/vitest/vitest.mjs', 'run', ...flags];
const PINNED = [...REDIS_TOOLS, taskset];

const TASKS = {
  test: { command: vitest(), tools: TEST_TOOLS },
  'test:unit': { command: vitest('--project', 'unit'), tools: [] },
  'test:apps': { command: tsx('test/apps/main.ts'), tools: APP_TOOLS },
  'test:upgrade': {
    command: vitest('--config', 'test/upgrade/vitest.config.ts'),
    tools: [...REDIS_TOOLS, git],
  },
  chaos: { command: tsx('test/chaos/main.ts') },
  bench: {
    command: tsx('test/bench/main.ts'),
    tools: runsTwemproxy ? [...PINNED, nutcracker] : PINNED,
    readsProc: true,
  },
  'bench:cleaning': { command: tsx('test/bench/cleaning.ts'), readsProc: true },
  'bench:cross-bucket': { command: tsx('test/bench/cross-bucket.ts') },
  'bench:fallback': { command: tsx('test/bench/fallback.ts') },
  'bench:import': { command: tsx('test/bench/import.ts'), readsProc: true },
  'bench:moves': { command: tsx('test/bench/moves.ts'), readsProc: true },
  'bench:resilience': { command: tsx('test/bench/resilience.ts'), readsProc: true },
  'bench:soak': { command: tsx('test/bench/soak.ts'), tools: PINNED, readsProc: true },
};

if (!Object.hasOwn(TASKS, name)) fail(`name one of these tasks: ${Object.keys(TASKS).join(', ')}`);
const { command, tools = REDIS_TOOLS, readsProc = false } = TASKS[name];
if (readsProc && process.platform !== 'linux') fail(`${name} needs Linux, for /proc`);

setUp(tools);
runNodeAndExit([...command, ...args]);
