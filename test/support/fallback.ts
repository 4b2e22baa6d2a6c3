import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, afterEach, beforeAll, vi } from 'vitest';
import { until } from './poll.js';
import { RespError } from './resp.js';

/** Turns an error reply into its text with a leading `-`, which is easier to compare. */
const plain = (value) => (value instanceof RespError ? `-${value.message}` : value);

export const ask = async (client, ...lines) =>
  (await client.pipeline(lines.map((line) => (Array.isArray(line) ? line : line.split(' '))))).map(plain);

export async function infoOf(client) {
  const text = String(await client.call('INFO', 'fallback'));
  return Object.fromEntries([...text.matchAll(/^fallback_(\w+):(.*)$/gm)].map((match) => match.slice(1)));
}

/** A `failover-wait` that no test reaches. The odd value tells its timers from all others. */
const LONG_WAIT_MS = 123_457;

/** Returns a function that fires this process's `LONG_WAIT_MS` timers, as if the wait were over. */
function captureWaits() {
  const { setTimeout: set, clearTimeout: clear } = globalThis;
  const waits = new Map();
  vi.stubGlobal('setTimeout', (callback, ms, ...args) => {
    const timer = set(callback, ms, ...args);
    if (ms === LONG_WAIT_MS) waits.set(timer, () => callback(...args));
    return timer;
  });
  vi.stubGlobal('clearTimeout', (timer) => {
    waits.delete(timer);
    clear(timer);
  });
  return () => {
    for (const [timer, callback] of [...waits]) {
      if (!waits.has(timer)) continue;
      clearTimeout(timer);
      callback();
    }
  };
}

/**
 * Returns helpers that put a shared deployment into fallback and back. After each test, its servers are restarted if
 * they are down, and emptied.
 */
export function fallbackControls(deployment) {
  const root = mkdtempSync(join(tmpdir(), 'keyferry-'));
  let folders = 0;
  let endWaits = () => {};

  const fallback = {
    folder: () => join(root, String(++folders)),
    flags: (folder, ...more) => ['--fallback-dir', folder, '--failover-wait', '300ms', ...more],
    /** Flags for a proxy in this process. It waits for a master until `stopMaster` or `pastTheWait` ends the wait. */
    longWaitFlags: (folder) => ['--fallback-dir', folder, '--failover-wait', `${LONG_WAIT_MS}ms`],

    /** Starts a proxy with `longWaitFlags` on a new folder, and connects a client. */
    async start(...more) {
      const folder = fallback.folder();
      const proxy = await deployment.proxy([...fallback.longWaitFlags(folder), ...more]);
      return { folder, proxy, client: await proxy.connect() };
    },

    /** Stops a master, which keeps its data, and waits until the proxies of these clients are in fallback. */
    async stopMaster(name, ...clients) {
      await deployment.node(name).call('SAVE');
      await deployment.node(name).kill();
      const down = deployment.masterNames.filter((each) => !deployment.node(each).live).length;
      for (const client of clients)
        await fallback.pastTheWait(until(async () => Number((await infoOf(client)).buckets) >= down));
    },

    /** Ends each `failover-wait` of the proxies from `start`, until `work` is done. */
    async pastTheWait(work) {
      const timer = setInterval(endWaits, 10);
      try {
        return await work;
      } finally {
        clearInterval(timer);
      }
    },

    /** Kills a master, and sends commands that wait for it before the proxy enters fallback. */
    async askWhileWaiting(name, { proxy, client }, ...lines) {
      const other = await proxy.connect();
      await ask(other, 'PING');
      await deployment.node(name).kill();
      await until(() => proxy.logs.some(({ msg, bucket }) => msg === 'holding commands' && bucket === name));
      const replies = ask(client, ...lines);
      // The proxy answers this invalid command itself. By then it has read the commands that were sent earlier.
      await ask(other, 'GET');
      return fallback.pastTheWait(replies);
    },

    /** Waits until a bucket has answered the proxies' checks of cached values. A heartbeat follows those checks. */
    async settle(name = 'bucket-1') {
      const trackers = async () =>
        (await deployment.node(name).call('CLIENT', 'LIST'))
          .split('\n')
          .filter((line) => / flags=t /.test(line));
      await until(async () => (await trackers()).every((line) => / cmd=info /.test(line)));
    },

    /** Waits until CLIENT PAUSE blocks this many writes. What Sentinel publishes is blocked too, and is not counted. */
    writesArePaused: (count = 1) =>
      until(async () => {
        const paused = (await deployment.node().call('CLIENT', 'LIST')).match(
          /flags=b .*cmd=(m?set|del|pexpire) /g,
        );
        return paused?.length >= count;
      }),

    /** Starts a master again, and waits until the client's proxy has replayed everything. */
    async restartMaster(name, client) {
      await deployment.node(name).restart();
      await until(async () => (await infoOf(client)).state === 'standby');
    },
  };

  beforeAll(() => {
    endWaits = captureWaits();
  });
  afterEach(async () => {
    await deployment.clear();
    for (const node of deployment.sentinels) if (!node.live) await node.restart();
    for (const node of deployment.masterNames.map((name) => deployment.node(name))) {
      if (!node.live) await node.restart();
      await until(() => node.call('CLIENT', 'UNPAUSE'));
      await node.call('CONFIG', 'SET', 'maxmemory', 0);
      await node.call('FLUSHALL');
      await node.call('SAVE');
    }
  });
  afterAll(() => {
    vi.unstubAllGlobals();
    rmSync(root, { recursive: true, force: true });
  });
  return fallback;
}
