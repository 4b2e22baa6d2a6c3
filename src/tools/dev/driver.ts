import { readFileSync } from 'node:fs';
import { join } from 'node:path';

export interface Launch {
  /** The program and its arguments. */
  readonly command: readonly string[];
  /** The working folder, which the server writes to. */
  readonly folder: string;
}

/** One run of a server, from its launch to its exit. */
export interface Server {
  /** Undefined when the server is not a child of this process. */
  readonly pid: number | undefined;
  readonly running: boolean;
  /** Returns the end of the server's output. */
  log(): string;
  signal(name: 'SIGSTOP' | 'SIGCONT'): Promise<void>;
  /** Sends SIGKILL, and resolves once the server is gone. Safe to call again. */
  kill(): Promise<void>;
}

/** Runs servers that share this machine's loopback interface and see their folder at the same path. */
export interface Driver {
  launch(launch: Launch): Promise<Server>;
}

/** The file in a server's folder that receives its output. */
export const LOG_FILE = 'output.log';
const LOG_TAIL = 8192;

export function readLog(folder: string): string {
  return readFileSync(join(folder, LOG_FILE), 'utf8').slice(-LOG_TAIL);
}
