import type { ServerAccess } from '../common/access.js';
import { type Address, formatAddress } from '../common/address.js';
import { chunksOf } from '../common/collections.js';
import { atMost, coalesced } from '../common/wait.js';
import { request } from '../resp/encode.js';
import { isError, isErrorWith, textOf } from '../resp/frames.js';
import { Call } from './call.js';
import { Connection } from './connection.js';
import { hello, loginOf } from './connection-settings.js';

/** The timeout on an existing connection. It is short, because that connection may have died with the silent ones. */
const REUSED_TIMEOUT_MS = 1000;
const FRESH_TIMEOUT_MS = 3000;
const IDLE_TIMEOUT_MS = 10_000;
/** A refused CLIENT LIST is not tried again for this long, because Redis records each refusal in ACL LOG. */
const RETRY_REFUSED_MS = 60_000;
const MAX_IDS_PER_REQUEST = 500;
/**
 * The highest `idle` of a live connection in CLIENT LIST. The watchdog sends an empty line on a silent
 * connection every two seconds, and Redis counts whole seconds.
 */
const MAX_IDLE_SECONDS = 3;

const PING = request(['PING']);
/**
 * Commands that change nothing but that CLIENT PAUSE WRITE holds. The proxy's minimal rights on any server
 * allow one of them.
 */
const TRIAL_WRITES = [request(['EVAL', 'return 0', '0']), request(['FUNCTION', 'RESTORE', ''])];

/** A connection that has been silent for some time. */
export interface SilentConnection {
  /** The connection's CLIENT ID, or empty if it is not known. */
  readonly clientId: string;
  /** The connection is blocked or inside MULTI, so no reply is due. */
  readonly parked: boolean;
  readonly ageMs: number;
}

export type Liveness = 'alive' | 'dead' | 'unsure';

/** A line of CLIENT LIST. */
type ClientListEntry = Record<string, string | undefined>;

const inspectors = new WeakMap<ServerAccess, Map<string, Inspector>>();

function entriesOf(list: Buffer): ClientListEntry[] {
  const lines = textOf(list).split('\n').filter(Boolean);
  return lines.map((line) => Object.fromEntries(line.split(' ').map((field) => field.split('='))));
}

/**
 * Whether Redis still receives from the connection and has a reason not to answer: the client is blocked or
 * inside MULTI, or only part of its command has arrived.
 */
function explainsSilence(entry: ClientListEntry | undefined, { parked }: SilentConnection): boolean {
  if (entry === undefined || Number(entry.idle) > MAX_IDLE_SECONDS) return false;
  const held = (parked ? /[bx]/ : /b/).test(entry.flags ?? '');
  return held || Number(entry.qbuf) > 0 || Number(entry['argv-mem']) > 0;
}

/** Asks one server why some connections to it are silent. It opens its own connection only when needed. */
export class Inspector {
  private users = 0;
  private connection: Connection | undefined;
  private unusedTimer: NodeJS.Timeout | undefined;
  private listed = false;
  private refusedAt = Number.NEGATIVE_INFINITY;
  private readonly ids = new Set<string>();
  private readonly list = coalesced(() => this.listClients());
  private readonly isServing = coalesced(() => this.tryWrite());

  private constructor(
    private readonly address: Address,
    private readonly access: ServerAccess,
  ) {}

  /** Returns the shared inspector for a server. Each `acquire` must be paired with a `release`. */
  static acquire(address: Address, access: ServerAccess): Inspector {
    const known = inspectors.get(access) ?? new Map<string, Inspector>();
    const inspector = known.get(formatAddress(address)) ?? new Inspector(address, access);
    inspectors.set(access, known.set(formatAddress(address), inspector));
    inspector.users++;
    return inspector;
  }

  release(): void {
    if (--this.users > 0) return;
    inspectors.get(this.access)?.delete(formatAddress(this.address));
    this.disconnect();
  }

  /** Whether the server lets the proxy run CLIENT LIST. */
  get clientListAccess(): 'allowed' | 'refused' | 'untried' {
    if (this.listed) return 'allowed';
    return performance.now() - this.refusedAt < RETRY_REFUSED_MS ? 'refused' : 'untried';
  }

  /** Decides whether a silent connection is dead, by CLIENT LIST if possible, or else by a trial write. */
  async examine(suspect: SilentConnection): Promise<Liveness> {
    if (suspect.clientId !== '') {
      const entries = await this.entriesWith(suspect);
      if (entries !== undefined)
        return explainsSilence(entries.get(suspect.clientId), suspect) ? 'alive' : 'dead';
      if (this.clientListAccess !== 'refused') return 'unsure';
    }
    return !suspect.parked && (await this.isServing()) ? 'dead' : 'unsure';
  }

  /**
   * Closes a dead connection on the server too. Redis might otherwise give it the next element of a list, or
   * run a delayed write from it.
   */
  async kill(suspect: SilentConnection): Promise<void> {
    if (suspect.clientId === '' || this.clientListAccess !== 'allowed') return;
    const entry = (await this.entriesWith(suspect))?.get(suspect.clientId);
    // Check the age, because a restarted server may have reused the ID. The margin allows for clock drift.
    const isSame = entry !== undefined && (Number(entry.age) + 2) * 1000 >= suspect.ageMs * 0.999;
    if (isSame) await this.ask(request(['CLIENT', 'KILL', 'ID', suspect.clientId]));
  }

  private entriesWith({ clientId }: SilentConnection): Promise<Map<string, ClientListEntry> | undefined> {
    this.ids.add(clientId);
    return this.list();
  }

  /** Runs CLIENT LIST for the collected IDs. Returns undefined if the server refuses or does not answer. */
  private async listClients(): Promise<Map<string, ClientListEntry> | undefined> {
    const ids = [...this.ids];
    this.ids.clear();
    const entries = new Map<string, ClientListEntry>();
    for (const piece of chunksOf(ids, MAX_IDS_PER_REQUEST)) {
      const reply = await this.ask(request(['CLIENT', 'LIST', 'ID', ...piece]));
      if (reply === undefined) return undefined;
      this.listed = !isError(reply);
      if (!this.listed) {
        this.refusedAt = performance.now();
        return undefined;
      }
      for (const entry of entriesOf(reply)) entries.set(entry.id as string, entry);
    }
    return entries;
  }

  /** Checks that the server answers every kind of command. During CLIENT PAUSE WRITE it answers all but writes. */
  private async tryWrite(): Promise<boolean> {
    for (const write of TRIAL_WRITES) {
      const reply = await this.ask(write);
      if (reply === undefined) return false;
      if (!isErrorWith(reply, 'NOPERM', 'ERR unknown command')) return true;
    }
    return (await this.ask(PING)) !== undefined;
  }

  /** Sends a command. Returns undefined if the server is silent, busy, loading or at `maxclients`. */
  private async ask(command: Buffer): Promise<Buffer | undefined> {
    const reused = this.connection === undefined ? undefined : await this.send(command, REUSED_TIMEOUT_MS);
    const reply = reused ?? (await this.send(command, FRESH_TIMEOUT_MS));
    if (reply !== undefined && isErrorWith(reply, 'NOAUTH')) this.disconnect();
    return reply === undefined || isErrorWith(reply, 'BUSY', 'LOADING', 'ERR max number') ? undefined : reply;
  }

  private async send(command: Buffer, timeoutMs: number): Promise<Buffer | undefined> {
    if (this.users === 0) return undefined;
    const connection = this.connection ?? this.connect();
    const [call, settled] = Call.awaited([command]);
    connection.add(call);
    connection.write();
    this.unusedTimer?.refresh();
    await atMost(timeoutMs, settled);
    if (!call.done && this.connection === connection) this.disconnect();
    return call.done && call.failure === undefined ? call.replyBytes() : undefined;
  }

  private connect(): Connection {
    const { credentials, tls } = this.access;
    this.connection = new Connection(this.address, tls, {
      replied: (call) => call.settle(),
      lost: () => this.disconnect(),
    });
    this.connection.addPrelude(
      hello({ login: loginOf(credentials), protocol: 2, db: 0 }, 'keyferry-inspector'),
    );
    this.unusedTimer = setTimeout(() => this.disconnect(), IDLE_TIMEOUT_MS).unref();
    return this.connection;
  }

  private disconnect(): void {
    const { connection } = this;
    this.connection = undefined;
    clearTimeout(this.unusedTimer);
    for (const call of connection?.close() ?? []) call.fail('unknown', 'ERR the connection closed');
  }
}
