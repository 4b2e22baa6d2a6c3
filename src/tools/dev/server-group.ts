import { join } from 'node:path';
import { makeTempFolder } from './folder.js';
import { type NodeKind, PortTakenError, RedisNode } from './node.js';
import { leasePort, type PortLease } from './ports.js';
import type { Settings } from './settings.js';

const PORT_ATTEMPTS = 5;

/**
 * Works like Promise.all, but rejects only after all tasks have settled, so that no server is still starting
 * when the caller cleans up.
 */
export async function allFinished<T>(tasks: readonly Promise<T>[]): Promise<T[]> {
  await Promise.allSettled(tasks);
  return Promise.all(tasks);
}

/** Owns the nodes of one topology, with their ports and folders. */
export class ServerGroup {
  private readonly root = makeTempFolder();
  private readonly leases = new Map<RedisNode, PortLease[]>();
  private stopping: Promise<void> | undefined;

  constructor(private readonly settings: Settings) {}

  /**
   * Creates nodes on free ports and calls `start`. If one port turns out to be taken, all nodes start again,
   * because their files name each other's ports.
   */
  async onFreePorts<T>(kind: NodeKind, count: number, start: (nodes: RedisNode[]) => Promise<T>): Promise<T> {
    for (let attempt = 1; ; attempt++) {
      const nodes: RedisNode[] = [];
      try {
        while (nodes.length < count) nodes.push(await this.createNode(kind));
        return await start(nodes);
      } catch (error) {
        await this.discard(nodes);
        if (!(error instanceof PortTakenError) || attempt === PORT_ATTEMPTS) throw error;
      }
    }
  }

  /** Leases another free port, which is released together with the node's main port. */
  async extraPort(node: RedisNode): Promise<number> {
    const lease = await leasePort(this.settings.host);
    const leases = this.leases.get(node);
    if (leases === undefined) lease.release();
    else leases.push(lease);
    return lease.port;
  }

  /** Kills every node and removes their folders. Safe to call again. */
  stop(): Promise<void> {
    this.stopping ??= this.discard([...this.leases.keys()]).finally(() => this.root.remove());
    return this.stopping;
  }

  private async createNode(kind: NodeKind): Promise<RedisNode> {
    const { host } = this.settings;
    const lease = await leasePort(host);
    try {
      if (this.stopping) throw new Error('The topology has been stopped');
      const folder = join(this.root.path, `${kind}-${lease.port}`);
      const node = new RedisNode(kind, { host, port: lease.port }, folder, this.settings);
      this.leases.set(node, [lease]);
      return node;
    } catch (error) {
      lease.release();
      throw error;
    }
  }

  private async discard(nodes: readonly RedisNode[]): Promise<void> {
    await allFinished(
      nodes.map(async (node) => {
        await node.killPermanently();
        for (const lease of this.leases.get(node) ?? []) lease.release();
        this.leases.delete(node);
      }),
    );
  }
}
