/** Checks that the Sentinels together could fail a master over. */
import { type Address, formatAddress } from '../../common/address.js';
import { quote } from '../../common/quote.js';
import { type ControlClient, fieldsOf } from '../../topology/control-client.js';
import { type MasterReport, readMasters } from '../../topology/sentinel-queries.js';
import type { CheckRun } from './check-run.js';
import type { ReplicationGroup } from './node.js';
import type { ServerPurpose } from './rights.js';

const MIN_SENTINELS = 3;
/** About how long the election and the promotion take, from the moment that a master counts as down. */
export const ELECTION_MS = 2000;

interface KnownNode {
  readonly address: Address;
  readonly up: boolean;
}

/** What one Sentinel knows of one master. */
interface SentinelView extends MasterReport {
  readonly sentinel: string;
  readonly quorum: number;
  readonly down: boolean;
  readonly peers: readonly KnownNode[];
  readonly replicas: readonly KnownNode[];
  readonly hasUnannounced: boolean;
}

async function readViews(client: ControlClient): Promise<Map<string, SentinelView>> {
  const list = async (...args: string[]) =>
    (await client.call<string[][]>('SENTINEL', ...args)).map(fieldsOf);
  const members = async (kind: string, name: string): Promise<KnownNode[]> =>
    (await list(kind, name)).map(({ ip = '', port, flags = '' }) => ({
      address: { host: ip, port: Number(port) },
      up: !/s_down|disconnected/.test(flags),
    }));

  const [reports, masters] = await Promise.all([readMasters(client), list('masters')]);
  const views = [...reports].map(async ([name, report]): Promise<[string, SentinelView]> => {
    const {
      quorum,
      flags = '',
      'num-slaves': replicaCount,
    } = masters.find((fields) => fields.name === name) ?? {};
    const [peers, replicas] = await Promise.all([
      members('sentinels', name),
      members('replicas', name),
      // This tests the user's right to the command, which the proxy otherwise first needs during a failover.
      client.call('SENTINEL', 'get-master-addr-by-name', name),
    ]);
    const sentinel = formatAddress(client.address);
    const hasUnannounced = Number(replicaCount) > replicas.length;
    return [
      name,
      {
        ...report,
        sentinel,
        quorum: Number(quorum),
        down: flags.includes('s_down'),
        peers,
        replicas,
        hasUnannounced,
      },
    ];
  });
  const result = new Map(await Promise.all(views));
  await client.call('PING');
  await client.run((redis) => redis.psubscribe('*'));
  return result;
}

/** Asks the configured Sentinels and their peers about each master, and reports their problems. */
export class SentinelCheck {
  private readonly asked = new Map<string, Promise<void>>();
  private readonly answers = new Map<string, Map<string, SentinelView>>();

  constructor(private readonly checkRun: CheckRun) {}

  /** Asks the configured Sentinels. Returns false if none answers, in which case nothing more can be checked. */
  async start(): Promise<boolean> {
    const { findings, options } = this.checkRun;
    await Promise.all(options.sentinels.map((address) => this.ask(address)));
    if (this.answers.size > 0) return true;
    findings.add(
      'error',
      'no-sentinel',
      'sentinel-addr',
      'no Sentinel could be asked, so nothing behind them was checked',
      'Mend one of them, or correct sentinel-addr.',
    );
    return false;
  }

  /**
   * Checks the Sentinels of one master, and returns that master and its replicas. Returns undefined if no
   * Sentinel monitors the name.
   */
  async group(name: string, purpose: ServerPurpose): Promise<ReplicationGroup | undefined> {
    const peers = this.viewsOf(name).flatMap((view) => view.peers);
    await Promise.all(peers.flatMap(({ address }) => (address.port > 0 ? this.ask(address) : [])));
    const views = this.viewsOf(name).sort((a, b) => b.epoch - a.epoch);
    const [newest] = views;
    if (newest === undefined) return undefined;
    this.checkAgreement(name, views, newest);
    this.checkQuorum(name, views);
    const known = views.flatMap((view) => view.replicas.map(({ address }) => address));
    const replicas = new Map(known.map((address) => [formatAddress(address), address]));
    replicas.delete(formatAddress(newest.address));
    const hasUnannounced = views.some((view) => view.hasUnannounced);
    return { name, purpose, master: newest.address, replicas: [...replicas.values()], hasUnannounced };
  }

  /** The names of all monitored masters, as text for a message about an unknown name. */
  get monitored(): string {
    const names = new Set([...this.answers.values()].flatMap((views) => [...views.keys()]));
    return [...names].sort().map(quote).join(', ') || 'nothing';
  }

  private viewsOf(name: string): SentinelView[] {
    return [...this.answers.values()].flatMap((views) => views.get(name) ?? []);
  }

  private ask(address: Address): Promise<void> {
    const name = formatAddress(address);
    const asking =
      this.asked.get(name) ??
      this.checkRun.ask('sentinel', address, readViews).then((views) => {
        if (views instanceof Error)
          this.checkRun.reportFailure('sentinel', `Sentinel ${name}`, views, 'warning');
        else this.answers.set(name, views);
      });
    this.asked.set(name, asking);
    return asking;
  }

  private checkAgreement(name: string, views: readonly SentinelView[], newest: SentinelView): void {
    const { findings } = this.checkRun;
    if (views.some(({ failingOver }) => failingOver)) {
      findings.add(
        'warning',
        'failing-over',
        name,
        'a failover is under way',
        "Check again in a few seconds. If it stays, the Sentinels' logs say why.",
      );
    }
    if (new Set(views.map(({ address }) => formatAddress(address))).size > 1) {
      const claims = views.map(
        (view) => `${view.sentinel} names ${formatAddress(view.address)} (epoch ${view.epoch})`,
      );
      findings.add(
        'error',
        'sentinels-disagree',
        name,
        `the Sentinels name different masters: ${claims.join(', ')}`,
        `They agree within seconds of a failover. If this stays, run SENTINEL REMOVE ${name} on those that are wrong, and SENTINEL MONITOR with the right address.`,
      );
    }
    const reportingDown = views.filter(({ down }) => down).map(({ sentinel }) => sentinel);
    if (reportingDown.length > 0) {
      findings.add(
        'warning',
        'master-seen-down',
        name,
        `${reportingDown.join(', ')} cannot reach the master ${formatAddress(newest.address)}`,
        `If it is up, open the way from those Sentinels, and see that SENTINEL SET ${name} auth-pass is right.`,
      );
    }
    const peers = new Set(views.flatMap((view) => view.peers.map(({ address }) => formatAddress(address))));
    const absent = [...this.answers].filter(([sentinel, known]) => peers.has(sentinel) && !known.has(name));
    if (absent.length > 0) {
      findings.add(
        'warning',
        'not-monitored-by-all',
        name,
        `${absent.map(([sentinel]) => sentinel).join(', ')} no longer monitors it, but is counted on for votes`,
        `Run SENTINEL MONITOR there, or SENTINEL RESET ${name} on the others, one at a time.`,
      );
    }
  }

  private checkQuorum(name: string, views: readonly SentinelView[]): void {
    const { findings, options } = this.checkRun;
    // A failover needs the quorum to declare the master down, and a majority of all Sentinels to elect a leader.
    const counts = views.map(({ peers, quorum }) => ({
      all: peers.length + 1,
      up: peers.filter((peer) => peer.up).length + 1,
      needed: Math.max(quorum, Math.floor((peers.length + 1) / 2) + 1),
    }));
    const [best] = counts.sort((a, b) => b.up - b.needed - (a.up - a.needed));
    if (best === undefined) return;
    const remedy = `Run at least ${MIN_SENTINELS} Sentinels on separate machines, with a majority as the quorum (SENTINEL SET ${name} quorum N). SENTINEL RESET ${name} makes one forget peers that are gone for good.`;
    if (best.up < best.needed) {
      findings.add(
        'error',
        'no-quorum',
        name,
        `a failover needs ${best.needed} Sentinels, and ${best.up} of ${best.all} can vote`,
        remedy,
      );
    } else if (best.up === best.needed) {
      findings.add(
        'warning',
        'no-spare-sentinel',
        name,
        `a failover needs ${best.needed} of its Sentinels, which is all that can vote`,
        remedy,
      );
    }
    if (options.sentinels.length === 1 && best.all > 1) {
      findings.add(
        'warning',
        'one-sentinel-addr',
        'sentinel-addr',
        'names one Sentinel, so a proxy cannot start while that one is down',
        'Give sentinel-addr once for each Sentinel, unless this name leads to all of them.',
      );
    }
    const downAfterMs = Math.max(...views.map((view) => view.downAfterMs));
    if (downAfterMs + ELECTION_MS > options.failoverWaitMs) {
      findings.add(
        'warning',
        'slow-detection',
        name,
        `down-after-milliseconds is ${downAfterMs} and failover-wait ${options.failoverWaitMs} ms, so commands fail before a dead master is replaced`,
        `Keep failover-wait a few seconds above it: raise that, or lower this with SENTINEL SET ${name} down-after-milliseconds.`,
      );
    }
    if (views.length < best.needed && best.up >= best.needed) {
      findings.add(
        'warning',
        'minority-reachable',
        name,
        `only ${views.length} of its ${best.all} Sentinels answer from here, so a proxy may miss a failover`,
        'Open the way from the proxies to every Sentinel.',
      );
    }
  }
}
