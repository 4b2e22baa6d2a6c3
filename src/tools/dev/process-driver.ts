import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, openSync } from 'node:fs';
import { join } from 'node:path';
import { messageOf, OperatorError } from '../../common/errors.js';
import { type Driver, type Launch, LOG_FILE, readLog, type Server } from './driver.js';
import { runOnExit } from './exit-cleanup.js';

/** A server that runs as a child process, in a process group of its own. */
class ServerProcess implements Server {
  running = true;
  private readonly exited: Promise<void>;

  constructor(
    private readonly child: ChildProcess,
    readonly pid: number,
    private readonly folder: string,
  ) {
    // The whole process group is killed, because Redis forks to save and to sync a replica.
    const cancelCleanup = runOnExit(['/bin/sh', '-c', `kill -s KILL -- -${pid}`]);
    this.exited = new Promise((resolve) => {
      child.once('exit', () => {
        this.running = false;
        cancelCleanup();
        resolve();
      });
    });
  }

  log(): string {
    return readLog(this.folder);
  }

  async signal(name: NodeJS.Signals): Promise<void> {
    this.child.kill(name);
  }

  async kill(): Promise<void> {
    if (!this.running) return;
    try {
      process.kill(-this.pid, 'SIGKILL');
    } catch {
      // macOS refuses to signal a group whose only member has exited but is not yet reaped.
      this.child.kill('SIGKILL');
    }
    await this.exited;
  }
}

/** Runs each server as a child process. */
export const processDriver: Driver = {
  async launch({ command: [program = '', ...args], folder }: Launch): Promise<Server> {
    // The output goes to a file, because a server would block on a full pipe while this process is busy.
    const output = openSync(join(folder, LOG_FILE), 'w');
    // The server is detached, so that Ctrl-C reaches only this process and the servers outlive the proxy's shutdown.
    const child = spawn(program, args, { cwd: folder, detached: true, stdio: ['ignore', output, output] });
    closeSync(output);
    if (child.pid !== undefined) return new ServerProcess(child, child.pid, folder);
    const [error] = await once(child, 'error');
    const reason = error.code === 'ENOENT' ? 'it is not installed, or not on the PATH' : messageOf(error);
    throw new OperatorError(`Cannot run ${program}: ${reason}`);
  },
};
