import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { accessSync, constants } from 'node:fs';
import { constants as os } from 'node:os';
import { delimiter, join } from 'node:path';
import { fileURLToPath } from 'node:url';

const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'];

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));

export function log(text) {
  console.error(`keyferry: ${text}`);
}

export function fail(text) {
  log(text);
  process.exit(1);
}

export function onPath(program) {
  return (process.env.PATH ?? '').split(delimiter).some((folder) => {
    try {
      accessSync(join(folder, program), constants.X_OK);
      return true;
    } catch {
      return false;
    }
  });
}

export function succeeds([program, ...args]) {
  return spawnSync(program, args, { stdio: 'ignore' }).status === 0;
}

/**
 * Prints a set-up command and runs it. Its output goes to stderr, so that stdout has only the task's output.
 */
export function runStep([program, ...args]) {
  log(`running ${[program, ...args].join(' ')}`);
  const { status, error } = spawnSync(program, args, { cwd: ROOT, stdio: ['ignore', 2, 2] });
  if (error) log(error.message);
  return status === 0;
}

/**
 * Runs Node with `args` and forwards signals to it. Returns its exit code, and whether a signal was
 * forwarded.
 */
export async function runNode(args, env = process.env) {
  const child = spawn(process.execPath, args, { cwd: ROOT, env, stdio: 'inherit' });
  let interrupted = false;
  const passOn = (signal) => {
    interrupted = true;
    child.kill(signal);
  };
  for (const name of SIGNALS) process.on(name, passOn);
  const [code, signal] = await once(child, 'exit');
  for (const name of SIGNALS) process.off(name, passOn);
  return { code: code ?? 128 + os.signals[signal], interrupted };
}

/** Runs Node with `args`, and exits with its exit code. */
export function runNodeAndExit(args) {
  runNode(args).then(({ code }) => process.exit(code));
}
