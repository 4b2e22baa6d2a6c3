import { setUp } from './setup/index.mjs';
import { fail, handOver } from './setup/shell.mjs';
import { TEST_TOOLS } from './setup/tools.mjs';

if (process.platform !== 'linux') fail('the measurements need Linux, for /proc');

setUp(TEST_TOOLS);
handOver(['--import', 'tsx', 'test/bench/import.ts', ...process.argv.slice(2)]);
