import { spawn } from 'node:child_process';
import type { Socket } from 'node:net';

/**
 * Arranges for `command` to run if this process ends before the returned function is called.
 *
 * A shell outside this process group waits on a pipe, which the kernel closes however this process ends. An exit
 * handler would not run after SIGKILL or an unhandled signal, which is how test runners end their workers.
 */
export function runOnExit(command: readonly string[]): () => void {
  const shell = spawn('/bin/sh', ['-c', 'read -r _ || exec "$@"', 'keyferry-guard', ...command], {
    detached: true,
    stdio: ['pipe', 'ignore', 'ignore'],
  });
  // Errors of the shell are ignored, because losing it costs only the clean-up after a crash.
  shell.on('error', () => {});
  shell.stdin.on('error', () => {});
  shell.unref();
  (shell.stdin as Socket).unref();
  return () => {
    shell.stdin.end('\n');
  };
}
