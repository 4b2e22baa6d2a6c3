// Runs test/newer/ on each newer server: `node scripts/newer.mjs [vitest's arguments]`.
import { execFileSync } from 'node:child_process';
import { delimiter, join } from 'node:path';
import { setUp } from './setup/index.mjs';
import { ensureNewerServers } from './setup/newer-servers.mjs';
import { fail, log, runNode } from './setup/shell.mjs';
import { REDIS_TOOLS } from './setup/tools.mjs';

const VITEST = ['node_modules/vitest/vitest.mjs', 'run', '--config', 'test/newer/vitest.config.ts'];

setUp(REDIS_TOOLS);
const failed = [];
for (const folder of ensureNewerServers()) {
  const version = execFileSync(join(folder, 'redis-server'), ['--version'], { encoding: 'utf8' });
  const server = version.replace(/ sha=.*/s, '');
  log(`testing on ${server}`);
  const env = { ...process.env, PATH: [folder, process.env.PATH].join(delimiter) };
  const { code, interrupted } = await runNode([...VITEST, ...process.argv.slice(2)], env);
  if (interrupted) process.exit(code || 1);
  if (code !== 0) failed.push(server);
}
if (failed.length > 0) fail(`the tests failed on ${failed.join(' and ')}`);
