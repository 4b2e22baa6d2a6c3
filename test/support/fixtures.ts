import { afterAll, afterEach, test as base, beforeAll, beforeEach, expect, onTestFinished } from 'vitest';
import { Deployment } from './deployment.js';

const SHOWN_LINES = 30;

/** Prints the end of each proxy's and Sentinel's log, if the test has failed. */
function printLogsOnFailure(deployment, task) {
  if (task.result?.state !== 'fail') return;
  const proxyLogs = [...deployment.proxyLogs].map((logs) =>
    logs.filter(({ level }) => level > 20).map((line) => JSON.stringify(line)),
  );
  const sentinelLogs = (deployment.topology?.sentinels ?? []).map((sentinel) => sentinel.log().split('\n'));
  for (const [kind, logs] of Object.entries({ proxy: proxyLogs, Sentinel: sentinelLogs }))
    for (const lines of logs) console.error(`The log of a ${kind}:\n${lines.slice(-SHOWN_LINES).join('\n')}`);
}

/** Starts a deployment that ends with the current test. A concurrent test must pass its `context`. */
export function deploy(mode, options = {}, context = { onTestFinished }) {
  const deployment = new Deployment(mode, options);
  context.onTestFinished(({ task }) => {
    printLogsOnFailure(deployment, task);
    return deployment.stop();
  });
  return deployment.start();
}

/** A test that asks for any of these fixtures gets three buckets and a locator of its own, behind three proxies. */
export const test = base.extend({
  deployment: async ({ onTestFinished }, use) =>
    use(await deploy('multi', { proxies: 3 }, { onTestFinished })),
  proxies: ({ deployment }, use) => use(deployment.proxies),
  client: ({ deployment }, use) => use(deployment.client),
});

/**
 * Returns a deployment that runs for all the tests of a file or a `describe`. The proxies and clients that a test
 * starts end with it, unless the tests are `concurrent`. With `flush`, each test starts with empty servers. With
 * `proxyPerTest`, each test also gets a new proxy with `flags`, which must log no exception.
 */
export function sharedDeployment(
  mode,
  { concurrent = false, proxyPerTest = false, flush = proxyPerTest, ...options } = {},
) {
  const deployment = new Deployment(mode, options);
  let openBefore = 0;
  beforeAll(async () => void (await deployment.start()));
  beforeEach(async () => {
    openBefore = deployment.openCount;
    if (flush) await deployment.flush();
    if (proxyPerTest) await deployment.startProxies(1, options.flags);
  });
  afterEach(async ({ task }) => {
    printLogsOnFailure(deployment, task);
    if (!concurrent) await deployment.clear(openBefore);
    if (proxyPerTest)
      expect(deployment.proxies[0].logs.filter(({ stack }) => stack !== undefined)).toEqual([]);
  });
  afterAll(() => deployment.stop());
  return deployment;
}
