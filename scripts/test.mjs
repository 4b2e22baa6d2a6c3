import { setUp } from './setup/index.mjs';
import { handOver } from './setup/shell.mjs';
import { TEST_TOOLS } from './setup/tools.mjs';

setUp(TEST_TOOLS);
handOver(['node_modules/vitest/vitest.mjs', 'run', ...process.argv.slice(2)]);
