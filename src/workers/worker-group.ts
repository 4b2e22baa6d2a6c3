import type { WorkerGroup } from '../app/proxy.js';
import { REPEATABLE } from '../backend/call.js';
import type { Login } from '../backend/connection-settings.js';
import { messageOf } from '../common/errors.js';
import type { ProxyContext } from '../handlers/context.js';
import { clientLines, findClients, unblockClient } from '../handlers/local/clients.js';
import { deliverRedirected } from '../handlers/local/tracking-commands.js';
import type { ClientFilter, ClientLine } from '../handlers/other-workers.js';
import { ownActivity, ownMetrics } from '../handlers/read-metrics.js';
import type { Activity } from '../metrics/activity.js';
import type { Metrics } from '../metrics/metrics.js';
import { ReplyError } from '../resp/encode.js';
import type { Bucket } from '../topology/bucket.js';
import type { Link } from './link.js';
import type { PrimaryMethods, SiblingMethods } from './protocol.js';

const REPORT_BUFFER_MS = 100;

function asReply(error: unknown): never {
  throw new ReplyError(`ERR ${messageOf(error)}`);
}

/** Returns the methods that this worker offers to the other workers. */
function siblingMethods(context: ProxyContext, workers: number): SiblingMethods {
  const { sessions, scripts, sharedConnections, memoryLimit, limits } = context;
  return {
    listClients: (filters) => clientLines(context, filters),
    killClients(filters) {
      const victims = findClients(context, filters);
      for (const { transport } of victims) transport.destroy();
      return victims.length;
    },
    async unblockClient(id, login, withError) {
      const client = sessions.get(id);
      if (client === undefined) return false;
      const connections = sharedConnections.acquire({ login, protocol: 2, db: 0 });
      const ask = async (bucket: Bucket, request: Buffer): Promise<Buffer> =>
        (await connections.backend(bucket).ask(request, REPEATABLE)).replyBytes();
      return unblockClient(client, { ask }, withError).finally(() => sharedConnections.release(connections));
    },
    invalidate(id, frame) {
      const target = sessions.get(id);
      if (target !== undefined) deliverRedirected(target, frame);
      return target !== undefined;
    },
    followScript: (body) => scripts.applyChange(body),
    shareScripts() {
      for (const body of scripts.accepted) scripts.onChange?.(body);
    },
    // Each worker is guaranteed an equal share of `max-total-buffer`. A worker may use more, until the other
    // workers need their shares.
    bufferedElsewhere: (bytes) =>
      memoryLimit.setLimit(Math.max(limits.maxTotalBuffer - bytes, limits.maxTotalBuffer / workers)),
    metrics: () => ownMetrics(context),
    activity: () => ownActivity(context),
  };
}

/** A worker's interface to the other workers, by calls through the primary. */
export class IpcWorkerGroup implements WorkerGroup {
  readonly index: number;

  /** `offer` is called with the methods that the other workers may call on this worker. */
  constructor(
    private readonly link: Link<PrimaryMethods>,
    private readonly worker: { readonly index: number; readonly count: number },
    private readonly offer: (methods: SiblingMethods) => void,
  ) {
    this.index = worker.index;
  }

  join(context: ProxyContext): void {
    const { scripts, memoryLimit } = context;
    this.offer(siblingMethods(context, this.worker.count));
    scripts.onChange = (body) => this.link.notify('shareScript', body);
    let reported = 0;
    setInterval(() => {
      if (memoryLimit.total !== reported) this.link.notify('buffered', memoryLimit.total);
      reported = memoryLimit.total;
    }, REPORT_BUFFER_MS).unref();
  }

  allocateClientId(): Promise<number | undefined> {
    return this.link.call('allocateClientId');
  }

  releaseClientId(id: number): void {
    this.link.notify('releaseClientId', id);
  }

  hasClient(id: number): Promise<boolean> {
    return this.link.call('hasClient', id);
  }

  listClients(filters: readonly ClientFilter[]): Promise<ClientLine[]> {
    return this.link.call('listClients', filters).catch(asReply);
  }

  killClients(filters: readonly ClientFilter[]): Promise<number> {
    return this.link.call('killClients', filters).catch(asReply);
  }

  unblockClient(id: number, login: Login | undefined, withError: boolean): Promise<boolean> {
    const plain = login && { user: login.user, password: login.password };
    return this.link.call('unblockClient', id, plain, withError).catch(asReply);
  }

  invalidate(id: number, frame: Buffer): Promise<boolean> {
    return this.link.call('invalidate', id, frame);
  }

  metrics(): Promise<Metrics> {
    return this.link.call('metrics');
  }

  activity(): Promise<Activity[]> {
    return this.link.call('activity');
  }
}
