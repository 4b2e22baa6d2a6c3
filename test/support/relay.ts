import { once } from 'node:events';
import { connect, createServer } from 'node:net';

const TICK_MS = 100;
/** A clock that stands still while this process stalls, as does the heartbeat of a proxy in this process. */
let now = 0;
setInterval(() => (now += TICK_MS), TICK_MS).unref();

/** One connection through a relay. */
class Flow {
  /** A forgotten flow passes nothing on, not even the end of the connection. */
  forgotten = false;
  /** What the server sends is discarded, while what the client sends still arrives. */
  repliesLost = false;
  /** The start of what the client has sent, one character for each byte. */
  firstBytes = '';
  /** The port that the server sees this flow come from, as in `addr` of CLIENT LIST. */
  serverSidePort = 0;
  private activeAt = now;

  constructor(
    readonly client,
    readonly server,
    private readonly relay,
  ) {
    server.once('connect', () => {
      this.serverSidePort = server.localPort;
    });
    client.on('data', (chunk) => {
      if (this.firstBytes.length < 4096) this.firstBytes += chunk.toString('latin1', 0, 4096);
    });
    this.pass(client, server);
    this.pass(server, client);
  }

  forget() {
    this.forgotten = true;
    this.client.resume();
    this.server.resume();
  }

  destroy() {
    this.client.destroy();
    this.server.destroy();
  }

  private isOpen() {
    if (now - this.activeAt > this.relay.idleMs) this.forget();
    this.activeAt = now;
    return !this.forgotten;
  }

  private pass(from, to) {
    from.setNoDelay(true);
    from.on('error', () => {});
    from.on('data', (chunk) => {
      if (!this.isOpen() || (this.repliesLost && from === this.server)) return;
      const delayMs = (1000 * chunk.length) / this.relay.bytesPerSecond;
      const hasRoom = to.write(chunk);
      if (hasRoom && delayMs < 1) return;
      from.pause();
      const resume = () => (delayMs < 1 ? from.resume() : setTimeout(() => from.resume(), delayMs));
      if (hasRoom) resume();
      else to.once('drain', resume);
    });
    from.on('end', () => (this.isOpen() ? to.end() : from.destroy()));
    from.on('close', () => {
      if (!this.forgotten) to.destroySoon();
      if (to.destroyed) this.relay.flows.delete(this);
    });
  }
}

/**
 * A TCP relay on a free loopback port that can lose connections the way a firewall does: both ends stay open, and
 * nothing arrives. The kernel still acknowledges what is sent, so TCP keepalive notices nothing.
 */
export class Relay {
  readonly flows = new Set();
  address;
  /** A flow that carries nothing for this long is forgotten. */
  idleMs = Number.POSITIVE_INFINITY;
  /** The speed limit of each flow in each direction. */
  bytesPerSecond = Number.POSITIVE_INFINITY;
  /** While this is set, new flows are forgotten from the start. */
  private vanished = false;
  private readonly listener;

  private constructor(readonly target) {
    this.listener = createServer({ allowHalfOpen: true }, (client) => {
      const flow = new Flow(client, connect({ ...target, allowHalfOpen: true }), this);
      this.flows.add(flow);
      if (this.vanished) flow.forget();
    });
  }

  /** `target` is `{ host, port }`. `options` may set a `port` to listen on, `idleMs` and `bytesPerSecond`. */
  static async start(target, options = {}) {
    const relay = Object.assign(new Relay(target), options);
    await once(relay.listener.listen(options.port ?? 0, '127.0.0.1'), 'listening');
    relay.address = { host: '127.0.0.1', port: relay.listener.address().port };
    return relay;
  }

  /** Forgets the flows that are open now, or those that `matches` picks, and returns them. New flows still work. */
  forget(matches = (_flow) => true) {
    const flows = [...this.flows].filter((flow) => !flow.forgotten && matches(flow));
    for (const flow of flows) flow.forget();
    return flows;
  }

  /** Forgets every flow, and each new one until `reappear`. */
  vanish() {
    this.vanished = true;
    this.forget();
  }

  reappear() {
    this.vanished = false;
  }

  async close() {
    for (const flow of this.flows) flow.destroy();
    await new Promise((resolve) => this.listener.close(resolve));
  }
}

/**
 * Puts a relay in front of the master of a bucket or the locator, by having the Sentinels monitor the relay's address.
 * Call it before a proxy starts. `topology.master(name)` and `deployment.direct` then no longer find the node: use
 * `deployment.node(name)`.
 */
export async function relayMaster(topology, name, options = {}) {
  const master = await topology.master(name);
  const relay = await Relay.start(master.address, options);
  const password = master.access.credentials?.password;
  for (const sentinel of topology.sentinels) {
    await sentinel.call('SENTINEL', 'REMOVE', name);
    await sentinel.call('SENTINEL', 'MONITOR', name, relay.address.host, relay.address.port, 1);
    await sentinel.call('SENTINEL', 'SET', name, 'down-after-milliseconds', 120_000);
    if (password !== undefined) await sentinel.call('SENTINEL', 'SET', name, 'auth-pass', password);
  }
  return relay;
}
