import { createHash, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { mkdtempSync, readdirSync, rmSync, statSync, symlinkSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { OperatorError } from '../common/errors.js';

const SOCKET_NAME = /^[0-9a-f]{12}-[0-9a-f]{12}\.sock$/;
/** The path of a Unix socket must fit in 104 bytes on macOS. */
const MAX_SOCKET_PATH_BYTES = 100;
/** A younger socket that does not answer may be about to listen. */
const ABANDONED_MS = 10_000;

/**
 * Keeps unrelated proxies out of a folder. Each process listens on a socket in the folder, then looks for
 * other sockets. Unlike a pid file, a socket stops answering after `kill -9`, and works between containers.
 */
export class FolderLock {
  /** Names this process among those that use the folder. */
  readonly holder: string;
  private readonly groupId: string;
  private readonly server = createServer((socket) => socket.destroy()).unref();

  /** Processes with the same `group` may share the folder. */
  constructor(
    private readonly folder: string,
    group: string = randomBytes(16).toString('hex'),
  ) {
    this.groupId = createHash('sha256').update(group).digest('hex').slice(0, 12);
    this.holder = `${this.groupId}-${randomBytes(6).toString('hex')}.sock`;
  }

  async acquire(): Promise<void> {
    await this.withSocketPath(this.holder, (path) =>
      once(this.server.listen({ path, exclusive: true }), 'listening'),
    );
    for (const name of readdirSync(this.folder)) {
      if (!SOCKET_NAME.test(name) || name === this.holder) continue;
      const path = join(this.folder, name);
      if (!(await this.isAlive(name))) {
        const madeAt = statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0;
        if (Date.now() - madeAt > ABANDONED_MS) rmSync(path, { force: true });
      } else if (!name.startsWith(this.groupId)) {
        throw new OperatorError(
          `another proxy is using the fallback-dir ${this.folder}; give each proxy a folder of its own`,
        );
      }
    }
  }

  isAlive(holder: string): Promise<boolean> {
    return this.withSocketPath(holder, async (path) => {
      const socket = connect(path);
      try {
        await once(socket, 'connect');
        return true;
      } catch (error) {
        const { code } = error as NodeJS.ErrnoException;
        return code !== 'ECONNREFUSED' && code !== 'ENOENT';
      } finally {
        socket.destroy();
      }
    });
  }

  release(): void {
    if (!this.server.listening) return;
    this.server.close();
    rmSync(join(this.folder, this.holder), { force: true });
  }

  /** Calls `use` with a short enough path to the socket, through a symbolic link if necessary. */
  private async withSocketPath<T>(name: string, use: (path: string) => Promise<T>): Promise<T> {
    const path = join(this.folder, name);
    if (Buffer.byteLength(path) <= MAX_SOCKET_PATH_BYTES) return use(path);
    const linkFolder = mkdtempSync(join(tmpdir(), 'kf'));
    try {
      symlinkSync(this.folder, join(linkFolder, 'd'));
      return await use(join(linkFolder, 'd', name));
    } finally {
      rmSync(linkFolder, { recursive: true });
    }
  }
}
