/** For monitors and supervisors. These show no key and no address, and need no password. */
import type { FastifyInstance } from 'fastify';
import { readFigures } from '../server/figures.js';
import type { Services } from '../server/services.js';
import { registryOf } from './metrics.js';

/** They are asked for under any name, and say only whether the proxy is up. */
export const PROBES: readonly string[] = ['/healthz', '/readyz'];

export function addProbeRoutes(app: FastifyInstance, services: Services): void {
  app.get('/metrics', async (_, reply) => {
    const registry = registryOf(await readFigures(services), services.limits.maxClients);
    return reply.type(registry.contentType).send(await registry.metrics());
  });

  app.get('/healthz', async () => ({ status: 'ok' }));

  app.get('/readyz', async (_, reply) => {
    // A worker that has ended gets no connections, so the others are ready without it.
    const { workers } = await readFigures(services);
    const status = workers.find(({ phase }) => phase !== 'ready')?.phase ?? 'ready';
    return reply.code(status === 'ready' ? 200 : 503).send({ status, workers: workers.length });
  });
}
