import { afterAll, afterEach, beforeAll, beforeEach, expect } from 'vitest';
import { Deployment } from './deployment.js';
import { until } from './poll.js';
import { Push, RespError } from './resp.js';

export const MODES = ['single', 'multi'];
export const ALL_MODES = [...MODES, 'cluster'];
export const PROTOCOLS = [2, 3];

/** Commands from text: `;` or a line break ends one, and spaces part its arguments. */
export const commands = (text) =>
  text
    .split(/[;\n]/)
    .filter((line) => line.trim() !== '')
    .map((line) => line.trim().split(' '));

/** Matches an error reply. */
export const failure = (pattern) => new RespError(expect.stringMatching(pattern));

/** The elements of a message, in either protocol. */
export const itemsOf = (value) => (value instanceof Push ? value.items : value);

async function speaking(protocol, client) {
  if (protocol === 3) await client.call('HELLO', 3);
  return client;
}

/** Servers for all the tests of a suite, and a Redis with no proxy to compare with. Each test starts with no data. */
export class Bed {
  deployment: Deployment;
  proxy;
  private reference: Promise<Deployment> | undefined;

  constructor(mode, flags = []) {
    beforeAll(async () => {
      this.deployment = await Deployment.start(mode);
    });
    beforeEach(async () => {
      await this.wipe();
      this.proxy = await this.deployment.proxy(flags);
    });
    afterEach(async () => {
      const faults = this.proxy.logs.filter(({ stack }) => stack !== undefined);
      await this.deployment.clear();
      await (await this.reference)?.clear();
      expect(faults).toEqual([]);
    });
    afterAll(() =>
      Promise.all([this.deployment.stop(), this.reference?.then((deployment) => deployment.stop())]),
    );
  }

  async connect(protocol = 2, proxy = this.proxy) {
    return speaking(protocol, await proxy.connect());
  }

  async connectPlain(protocol = 2) {
    this.reference ??= Deployment.start('single');
    const deployment = await this.reference;
    return speaking(
      protocol,
      await deployment.connect(deployment.topology.nodes(deployment.buckets[0])[0].address),
    );
  }

  /** A connection to a bucket, or to the locator, with no proxy. */
  node(name) {
    return this.deployment.connect(this.deployment.topology.nodes(name)[0].address);
  }

  /** Removes data, scripts and locations. The proxies' caches are left as they are. */
  async wipe() {
    for (const deployment of [this.deployment, await this.reference]) {
      for (const name of deployment?.buckets ?? []) {
        const node = await deployment.connect(deployment.topology.nodes(name)[0].address);
        await node.pipeline(commands('FLUSHALL; SCRIPT FLUSH; FUNCTION FLUSH; CONFIG RESETSTAT'));
        node.close();
      }
    }
    if (this.deployment.mode === 'multi') await this.deployment.direct('locator', 'FLUSHALL');
  }

  /** In multi mode, puts the first shard key in the first bucket, and so on. */
  async spread(...shardKeys) {
    if (this.deployment.mode !== 'multi') return;
    const { buckets } = this.deployment;
    for (const [i, key] of shardKeys.entries()) await this.deployment.place(key, buckets[i % buckets.length]);
  }

  /** The lines of CLIENT LIST, from all the buckets. */
  async backendClients() {
    const lists = await Promise.all(
      this.deployment.buckets.map((name) => this.deployment.direct(name, 'CLIENT', 'LIST')),
    );
    return lists.join('').trim().split('\n');
  }

  untilBlocked(count) {
    return until(
      async () => (await this.backendClients()).filter((line) => / flags=b/.test(line)).length === count,
    );
  }

  /** Expects the same bytes from the proxy as from Redis, one command at a time and as one pipeline. */
  async expectAsRedis(protocol, script) {
    const list = typeof script === 'string' ? commands(script) : script;
    for (const batches of [list.map((command) => [command]), [list]]) {
      const clients = [await this.connect(protocol), await this.connectPlain(protocol)];
      const [ours, theirs] = await Promise.all(clients.map((client) => transcript(client, batches)));
      expect(ours).toEqual(theirs);
      for (const client of clients)
        await client.pipeline(commands('RESET; FLUSHALL; SCRIPT FLUSH; FUNCTION FLUSH'));
    }
  }
}

async function transcript(client, batches) {
  const lines = [];
  for (const batch of batches) {
    client.send(...batch);
    for (const command of batch)
      lines.push(`${command.join(' ')} -> ${(await client.frame()).raw.toString('latin1')}`);
  }
  return lines;
}

/** How often a server has run a command since its statistics were reset. */
export async function callsOf(deployment, name, command) {
  const stats = await deployment.direct(name, 'INFO', 'commandstats');
  return Number(new RegExp(`cmdstat_${command}:calls=(\\d+)`).exec(stats)?.[1] ?? 0);
}

/** The frames that arrive before the reply to an ECHO that is sent after `list`, as text. */
export async function framesAfter(client, list) {
  client.send(...list, ['ECHO', 'the end']);
  const frames = [];
  for (let frame = await client.frame(); frame.value !== 'the end'; frame = await client.frame()) {
    frames.push(frame.raw.toString('latin1'));
  }
  return frames;
}

export const range = (count) => Array.from({ length: count }, (_, i) => i);
