import { randomUUID } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { GenericContainer, getContainerRuntimeClient } from 'testcontainers';
import { type Driver, LOG_FILE, readLog, type Server } from '../../src/tools/dev/driver.js';
import { runOnExit } from '../../src/tools/dev/exit-cleanup.js';

const DEFAULT_IMAGE = 'redis:7';

/**
 * Removes the container if this process dies. Ryuk would do that, but it is turned off on engines that cannot pull or
 * run its image.
 */
function removeIfAbandoned(name: string): () => void {
  const script = `require(process.argv[1]).getContainerRuntimeClient()
    .then((client) => client.container.getById(process.argv[2]).remove({ force: true, v: true }))`;
  const library = createRequire(import.meta.url).resolve('testcontainers');
  return runOnExit([process.execPath, '-e', script, library, name]);
}

/**
 * Runs each server in a container of KEYFERRY_TEST_IMAGE. The containers share the host's network,
 * because Sentinel hands out the addresses that it sees, and those must work for the proxy too.
 */
export async function containerDriver(): Promise<Driver> {
  const image = process.env.KEYFERRY_TEST_IMAGE || DEFAULT_IMAGE;
  const client = await getContainerRuntimeClient();
  // The server must be able to write to this user's folder, and this user must be able to delete what it wrote. A
  // rootless engine maps its root to this user.
  const { SecurityOptions } = await client.container.dockerode.info();
  const rootless = SecurityOptions?.includes('name=rootless');
  const user = rootless ? '0:0' : `${process.getuid?.()}:${process.getgid?.()}`;

  return {
    async launch({ command, folder }): Promise<Server> {
      const name = `keyferry-${randomUUID()}`;
      const container = client.container.getById(name);
      const cancelCleanup = removeIfAbandoned(name);
      const remove = () => container.remove({ force: true, v: true }).then(cancelCleanup);
      writeFileSync(join(folder, LOG_FILE), '');
      try {
        await new GenericContainer(image)
          .withName(name)
          .withUser(user)
          .withNetworkMode('host')
          .withBindMounts([{ source: folder, target: folder, mode: 'z' }])
          .withWorkingDir(folder)
          .withEntrypoint(['/bin/sh', '-c', `exec "$@" >${LOG_FILE} 2>&1`, 'sh'])
          .withCommand([...command])
          .start();
      } catch (error) {
        // The removal fails if the container was never created.
        await remove().catch(cancelCleanup);
        throw error;
      }

      let running = true;
      const onExit = () => {
        running = false;
      };
      const exited = container.wait().then(onExit, onExit);
      let removal: Promise<void> | undefined;
      async function killAndRemove(): Promise<void> {
        // podman's forced removal begins with SIGTERM. Killing fails when the server has just exited.
        if (running) await container.kill({ signal: 'SIGKILL' }).then(() => exited, onExit);
        await remove();
      }

      return {
        pid: undefined,
        get running() {
          return running;
        },
        log: () => readLog(folder),
        async signal(signal) {
          if (running) await container.kill({ signal });
        },
        kill() {
          removal ??= killAndRemove();
          return removal;
        },
      };
    },
  };
}
