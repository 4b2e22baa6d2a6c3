import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, afterEach, beforeAll } from 'vitest';
import { until } from '../support/poll.js';
import { RespError } from '../support/resp.js';
import { Rig } from '../support/rig.js';

/** A reply as a test likes to compare it: an error is its text behind a minus. */
const plain = (value) => (value instanceof RespError ? `-${value.message}` : value);

export const ask = async (client, ...lines) =>
  (await client.pipeline(lines.map((line) => (Array.isArray(line) ? line : line.split(' '))))).map(plain);

export async function infoOf(client) {
  const text = String(await client.call('INFO', 'fallback'));
  return Object.fromEntries([...text.matchAll(/^fallback_(\w+):(.*)$/gm)].map((match) => match.slice(1)));
}

/** Servers for the tests of one file. After each test they are all up, and empty. */
export function useScene(mode, options = {}) {
  const root = mkdtempSync(join(tmpdir(), 'keyferry-'));
  const names = () => [...scene.rig.buckets, ...(mode === 'multi' ? ['locator'] : [])];
  let folders = 0;

  const scene = {
    rig: undefined as Rig,
    folder: () => join(root, String(++folders)),
    flags: (folder, ...more) => ['--fallback-dir', folder, '--failover-wait', '300ms', ...more],
    node: (name = 'bucket-1') => scene.rig.topology.nodes(name)[0],

    /** A proxy on a new folder, and a client. */
    async start(...more) {
      const folder = scene.folder();
      const proxy = await scene.rig.proxy(scene.flags(folder, ...more));
      return { folder, proxy, client: await proxy.connect() };
    },

    /** Stops a master, which keeps its data, and waits until the proxies of these clients are in fallback. */
    async stop(name, ...clients) {
      await scene.node(name).call('SAVE');
      await scene.node(name).kill();
      for (const client of clients) await until(async () => (await infoOf(client)).state === 'active');
    },

    /** Waits until CLIENT PAUSE holds a replay up. It also holds up what the Sentinel publishes. */
    replayIsPaused: () =>
      until(async () => /flags=b .*cmd=(set|del|pexpire) /.test(await scene.node().call('CLIENT', 'LIST'))),

    /** Starts it again, and waits until the client's proxy has replayed everything. */
    async restore(name, client) {
      await scene.node(name).restart();
      await until(async () => (await infoOf(client)).state === 'standby');
    },
  };

  beforeAll(async () => {
    scene.rig = await Rig.start(mode, options);
  });
  afterEach(async () => {
    await scene.rig.clear();
    for (const node of scene.rig.topology.sentinels) if (!node.live) await node.restart();
    for (const node of names().map(scene.node)) {
      if (!node.live) await node.restart();
      await until(() => node.call('FLUSHALL'));
      await node.call('SAVE');
    }
  });
  afterAll(async () => {
    await scene.rig?.stop();
    rmSync(root, { recursive: true, force: true });
  });
  return scene;
}
