import type { Crew } from '../app/proxy.js';
import { REPEATABLE } from '../backend/call.js';
import type { Login } from '../backend/connection-settings.js';
import { messageOf } from '../common/errors.js';
import type { Services } from '../handlers/context.js';
import { clientLines, findClients, unblockClient } from '../handlers/local/clients.js';
import { deliverRedirected } from '../handlers/local/tracking-commands.js';
import type { ClientFilter, ClientLine } from '../handlers/other-workers.js';
import { ownActivity, ownFigures } from '../handlers/read-metrics.js';
import type { Activity } from '../metrics/activity.js';
import type { Figures } from '../metrics/metrics.js';
import { ReplyError } from '../resp/encode.js';
import type { Bucket } from '../topology/bucket.js';
import type { Link } from './link.js';
import type { PrimaryMethods, SiblingMethods } from './protocol.js';

const REPORT_BUFFER_MS = 100;

function asReply(error: unknown): never {
  throw new ReplyError(`ERR ${messageOf(error)}`);
}

/** What this worker does for the others. */
function siblingMethods(services: Services, workers: number): SiblingMethods {
  const { sessions, scripts, lanes, budget, limits } = services;
  return {
    listClients: (filters) => clientLines(services, filters),
    killClients(filters) {
      const victims = findClients(services, filters);
      for (const { peer } of victims) peer.destroy();
      return victims.length;
    },
    async unblockClient(id, login, withError) {
      const client = sessions.get(id);
      if (client === undefined) return false;
      const lane = lanes.acquire({ login, protocol: 2, db: 0 });
      const ask = async (bucket: Bucket, request: Buffer): Promise<Buffer> =>
        (await lane.channel(bucket).ask(request, REPEATABLE)).replyBytes();
      return unblockClient(client, { ask }, withError).finally(() => lanes.release(lane));
    },
    invalidate(id, frame) {
      const target = sessions.get(id);
      if (target !== undefined) deliverRedirected(target, frame);
      return target !== undefined;
    },
    followScript: (body) => scripts.follow(body),
    shareScripts() {
      for (const body of scripts.accepted) scripts.onChange?.(body);
    },
    // Each is sure of an equal share. One that has borrowed more gives way when the others need theirs.
    bufferedElsewhere: (bytes) =>
      budget.setLimit(Math.max(limits.maxTotalBuffer - bytes, limits.maxTotalBuffer / workers)),
    figures: () => ownFigures(services),
    activity: () => ownActivity(services),
  };
}

/** A worker's way to the others, through the primary. */
export class LinkedCrew implements Crew {
  readonly index: number;

  /** `offer` is given what the others may ask of this worker. */
  constructor(
    private readonly link: Link<PrimaryMethods>,
    private readonly place: { readonly index: number; readonly count: number },
    private readonly offer: (methods: SiblingMethods) => void,
  ) {
    this.index = place.index;
  }

  join(services: Services): void {
    const { scripts, budget } = services;
    this.offer(siblingMethods(services, this.place.count));
    scripts.onChange = (body) => this.link.tell('shareScript', body);
    let reported = 0;
    setInterval(() => {
      if (budget.total !== reported) this.link.tell('buffered', budget.total);
      reported = budget.total;
    }, REPORT_BUFFER_MS).unref();
  }

  takeSeat(): Promise<number | undefined> {
    return this.link.call('takeSeat');
  }

  freeSeat(id: number): void {
    this.link.tell('freeSeat', id);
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

  figures(): Promise<Figures> {
    return this.link.call('figures');
  }

  activity(): Promise<Activity[]> {
    return this.link.call('activity');
  }
}
