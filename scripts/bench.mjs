import { parseArgs } from 'node:util';
import { setUp } from './setup/index.mjs';
import { fail, handOver } from './setup/shell.mjs';
import { nutcracker, redisBenchmark, redisServer, taskset } from './setup/tools.mjs';

if (process.platform !== 'linux') fail('the benchmark needs Linux, for taskset and /proc');

const { values } = parseArgs({ options: { contenders: { type: 'string' } }, strict: false });
const runsTwemproxy = String(values.contenders ?? 'twemproxy').includes('twemproxy');

setUp([redisServer, redisBenchmark, taskset, ...(runsTwemproxy ? [nutcracker] : [])]);
handOver(['--import', 'tsx', 'test/bench/main.ts', ...process.argv.slice(2)]);
