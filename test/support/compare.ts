import { expect } from 'vitest';
import { commands } from './commands.js';
import { sharedDeployment } from './fixtures.js';

async function transcript(client, batches) {
  const lines = [];
  for (const batch of batches) {
    client.send(...batch);
    for (const command of batch)
      lines.push(`${command.join(' ')} -> ${(await client.frame()).raw.toString('latin1')}`);
  }
  return lines;
}

/** Starts a plain Redis for the tests of a file or a `describe`. The deployment's first proxy is compared with it. */
export function compareWithRedis(deployment) {
  const redis = sharedDeployment('single', { flush: true });
  const connectPlain = (protocol = 2) =>
    redis.newClient(protocol, { connect: () => redis.connect(redis.node().address) });

  /** Expects the same bytes from the proxy as from Redis, one command at a time and as one pipeline. */
  async function expectAsRedis(protocol, script) {
    const list = typeof script === 'string' ? commands(script) : script;
    for (const batches of [list.map((command) => [command]), [list]]) {
      const clients = [await deployment.newClient(protocol), await connectPlain(protocol)];
      const [ours, theirs] = await Promise.all(clients.map((client) => transcript(client, batches)));
      expect(ours).toEqual(theirs);
      for (const client of clients)
        await client.pipeline(commands('RESET; FLUSHALL; SCRIPT FLUSH; FUNCTION FLUSH'));
    }
  }
  return { connectPlain, expectAsRedis };
}
