import { createHash } from 'node:crypto';
import type { Redis } from 'ioredis';
import { LRUCache } from 'lru-cache';
import type { BackendClient } from '../backend/backend-client.js';
import type { ConnectionHandle } from '../backend/call.js';
import { Call, REPEATABLE } from '../backend/call.js';
import type { Command } from '../commands/spec.js';
import { request } from '../resp/encode.js';
import { framesOf, isErrorWith } from '../resp/frames.js';

const MAX_SCRIPTS = 10_000;
const MAX_BYTES = 64 * 1024 * 1024;

interface Script {
  readonly body: Buffer;
  /** Whether Redis has accepted the script from the client that sent it. */
  accepted: boolean;
  readonly loadedOn: WeakSet<ConnectionHandle>;
}

const shaOf = (body: Buffer): string => createHash('sha1').update(body).digest('hex');

/**
 * Caches the scripts that clients have sent. Each Redis has its own script cache and does not replicate it,
 * so a script that a client names by its SHA is loaded before that command, once for each connection.
 */
export class ScriptCache {
  private readonly scripts = new LRUCache<string, Script>({
    max: MAX_SCRIPTS,
    maxSize: MAX_BYTES,
    sizeCalculation: ({ body }) => body.length + 1,
  });

  /** Called with each script that Redis has accepted from a client, and with undefined after SCRIPT FLUSH. */
  onChange: ((body: Buffer | undefined) => void) | undefined = undefined;

  get accepted(): Buffer[] {
    return [...this.scripts.values()].flatMap(({ body, accepted }) => (accepted ? [body] : []));
  }

  /** Remembers a script that Redis has accepted. */
  add(body: Buffer): void {
    this.accept(this.remember(shaOf(body), body));
  }

  bodyOf(sha: string): Buffer | undefined {
    return this.scripts.peek(sha)?.body;
  }

  clear(): void {
    this.scripts.clear();
    this.onChange?.(undefined);
  }

  /** Applies a change that another worker's `onChange` reported. */
  applyChange(body: Buffer | undefined): void {
    if (body === undefined) this.scripts.clear();
    else this.remember(shaOf(body), body).accepted = true;
  }

  /**
   * Caches the body of each EVAL, and sends SCRIPT LOAD before each EVALSHA or SCRIPT EXISTS whose script the
   * connection has not loaded.
   */
  prepareCall(call: Call, commands: readonly Command[]): void {
    const shas = commands.flatMap(shasNamedBy);
    if (shas.length > 0) this.loadBefore(call, shas);
    for (const body of commands.flatMap(scriptBodiesOf)) this.learn(call, body);
  }

  /** Loads scripts over `backend`, for a command that will reach the same bucket on another connection. */
  async load(shas: readonly string[], backend: BackendClient): Promise<void> {
    const { connection } = backend;
    const loaded = (sha: string): boolean =>
      connection !== undefined && this.scripts.get(sha)?.loadedOn.has(connection) === true;
    if (shas.every((sha) => !this.scripts.has(sha) || loaded(sha))) return;
    const [call, settled] = Call.awaited([request(['PING'])], REPEATABLE);
    this.loadBefore(call, shas);
    backend.send(call);
    await settled;
  }

  /**
   * Sends SCRIPT LOAD before the call where needed. The scripts are chosen now, not at the write, so that the
   * call does not see a script that a later command brings.
   */
  private loadBefore(call: Call, shas: readonly string[]): void {
    const known = shas.flatMap((sha) => this.scripts.get(sha) ?? []);
    call.beforeWrite = (connection) => {
      for (const { body, loadedOn } of known) {
        if (!loadedOn.has(connection)) connection.addPrelude(request(['SCRIPT', 'LOAD', body]));
        loadedOn.add(connection);
      }
    };
  }

  /** Loads every script into a new master, for the clients of proxies that have not seen them. */
  async loadAll(redis: Redis): Promise<void> {
    await Promise.allSettled(this.accepted.map((body) => redis.call('SCRIPT', 'LOAD', body)));
  }

  /** Caches a script at once, for an EVALSHA in the same pipeline, and forgets it if Redis refuses the call. */
  private learn(call: Call, body: Buffer): void {
    const sha = shaOf(body);
    const script = this.remember(sha, body);
    if (script.accepted) return;
    const { listener } = call;
    call.listener = {
      settled: () => {
        const refusals = ['NOPERM', 'NOAUTH', 'EXECABORT', 'ERR Error compiling'];
        const refused =
          call.failure === 'denied' ||
          framesOf(call.replyBytes()).some((reply) => isErrorWith(reply, ...refusals));
        if (!refused && call.failure === undefined) this.accept(script);
        else if (refused && !script.accepted) this.scripts.delete(sha);
        listener.settled(call);
      },
    };
  }

  private accept(script: Script): void {
    if (!script.accepted) this.onChange?.(script.body);
    script.accepted = true;
  }

  private remember(sha: string, body: Buffer): Script {
    let script = this.scripts.get(sha);
    if (script === undefined) {
      script = { body: Buffer.from(body), accepted: false, loadedOn: new WeakSet() };
      this.scripts.set(sha, script);
    }
    return script;
  }
}

export function scriptBodiesOf({ spec, frame }: Command): Buffer[] {
  return spec.name === 'eval' || spec.name === 'eval_ro' ? [frame.arg(1)] : [];
}

export function shasNamedBy({ spec, frame }: Command): string[] {
  if (spec.name === 'evalsha' || spec.name === 'evalsha_ro') return [frame.word(1)];
  if (spec.name !== 'script|exists') return [];
  return Array.from({ length: frame.count - 2 }, (_, i) => frame.word(i + 2));
}
