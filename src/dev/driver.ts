export interface Launch {
  /** The program and its arguments. */
  readonly command: readonly string[];
  /** The working folder, which the server writes to. */
  readonly folder: string;
}

/** One run of a server, from its launch to its exit. */
export interface Server {
  /** Missing when the server is not a child of this process. */
  readonly pid: number | undefined;
  readonly running: boolean;
  /** The end of what the server has printed. */
  log(): string;
  signal(name: 'SIGSTOP' | 'SIGCONT'): Promise<void>;
  /** Sends SIGKILL, and resolves once the server is gone. Safe to call again. */
  kill(): Promise<void>;
}

/** Runs servers that share this machine's loopback interface and see their folder at the same path. */
export interface Driver {
  launch(launch: Launch): Promise<Server>;
}
