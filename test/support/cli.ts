import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';

/** The built command line. `npm test` builds it first. */
export const MAIN = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url));

/**
 * Starts the built command line. `stdout`, `stderr` and `output`, which combines the two, grow while it runs. `ended`
 * resolves with `status`, `stdout` and `stderr`. Other `options` are passed to `spawn`.
 */
export function spawnCli(args, { env = {}, main = MAIN, nodeArgs = [], ...options } = {}) {
  const child = spawn(process.execPath, [...nodeArgs, main, ...args], {
    env: { ...process.env, ...env },
    ...options,
  });
  const run = {
    child,
    stdout: '',
    stderr: '',
    output: '',
    ended: once(child, 'close').then(([status]) => ({ status, stdout: run.stdout, stderr: run.stderr })),
    stop(signal = 'SIGKILL') {
      child.kill(signal);
      return run.ended;
    },
  };
  for (const name of ['stdout', 'stderr']) {
    child[name].setEncoding('utf8').on('data', (text) => {
      run[name] += text;
      run.output += text;
    });
  }
  return run;
}
