import { setUp } from './setup/index.mjs';
import { handOver } from './setup/shell.mjs';
import { TEST_TOOLS } from './setup/tools.mjs';

setUp(TEST_TOOLS);
handOver(['--import', 'tsx', 'test/bench/fallback.ts', ...process.argv.slice(2)]);
