import { execFileSync } from 'node:child_process';

const banner = execFileSync('redis-server', ['--version'], { encoding: 'utf8' });
const [major, minor] = /v=(\d+)\.(\d+)/.exec(banner).slice(1).map(Number);

/** The `redis-server` that is first on the PATH. */
export const SERVER = { isValkey: /valkey/i.test(banner), major, minor };
