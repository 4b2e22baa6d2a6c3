import { spawn } from 'node:child_process';
import type { Socket } from 'node:net';

/**
 * Arranges for `command` to run if this process ends before the returned function is called.
 *
 * Exit handlers do not run after SIGKILL or an unhandled signal, which is how test runners end their
 * workers. So a shell outside our process group waits on a pipe, which the kernel closes however we end.
 */
export function runIfAbandoned(command: readonly string[]): () => void {
  const shell = spawn('/bin/sh', ['-c', 'read -r _ || exec "$@"', 'keyferry-guard', ...command], {
    detached: true,
    stdio: ['pipe', 'ignore', 'ignore'],
  });
  // Losing the guard costs only the clean-up after a crash, which is no reason to cause one.
  shell.on('error', () => {});
  shell.stdin.on('error', () => {});
  shell.unref();
  (shell.stdin as Socket).unref();
  return () => {
    shell.stdin.end('\n');
  };
}
