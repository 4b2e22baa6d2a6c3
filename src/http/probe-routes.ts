/** The routes for monitoring and health checks. They show no key and no address, and need no password. */
import type { FastifyInstance } from 'fastify';
import type { ProxyContext } from '../handlers/context.js';
import { readMetrics } from '../handlers/read-metrics.js';
import { readLocatorGauges } from './locator-gauges.js';
import type { LocatorReportCache } from './locator-report-cache.js';
import { registryOf } from './metrics.js';

/** These routes skip the Host and Origin checks: probes use any host name, and learn only if the proxy is up. */
export const PROBES: readonly string[] = ['/healthz', '/readyz'];

export function addProbeRoutes(
  app: FastifyInstance,
  context: ProxyContext,
  reportCache: LocatorReportCache,
): void {
  app.get('/metrics', async (_, reply) => {
    const [metrics, locator] = await Promise.all([readMetrics(context), readLocatorGauges(reportCache)]);
    const registry = registryOf(metrics, context.limits.maxClients, locator);
    return reply.type(registry.contentType).send(await registry.metrics());
  });

  app.get('/healthz', async () => ({ status: 'ok' }));

  app.get('/readyz', async (_, reply) => {
    // Only running workers count, because a worker that has ended gets no connections.
    const { workers } = await readMetrics(context);
    const status = workers.find(({ phase }) => phase !== 'ready')?.phase ?? 'ready';
    return reply.code(status === 'ready' ? 200 : 503).send({ status, workers: workers.length });
  });
}
