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
  /** Redis has taken it from the client that sent it. */
  accepted: boolean;
  readonly loadedOn: WeakSet<ConnectionHandle>;
}

const shaOf = (body: Buffer): string => createHash('sha1').update(body).digest('hex');

/**
 * The scripts that clients have sent. Each Redis has a script cache of its own and does not replicate it, so
 * a script that a client names by its SHA is loaded ahead of that command, once for each connection.
 */
export class Scripts {
  private readonly scripts = new LRUCache<string, Script>({
    max: MAX_SCRIPTS,
    maxSize: MAX_BYTES,
    sizeCalculation: ({ body }) => body.length + 1,
  });

  /** Told of each script that Redis has accepted from a client, and of SCRIPT FLUSH as undefined. */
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

  /** Takes over a change that another worker's `onChange` was told of. */
  follow(body: Buffer | undefined): void {
    if (body === undefined) this.scripts.clear();
    else this.remember(shaOf(body), body).accepted = true;
  }

  /** Sees to the scripts that the commands in this call bring or name. */
  accompany(call: Call, commands: readonly Command[]): void {
    const shas = commands.flatMap(shasNamedBy);
    if (shas.length > 0) this.loadBefore(call, shas);
    for (const body of commands.flatMap(scriptBroughtBy)) this.learn(call, body);
  }

  /** Loads these scripts over a channel, for a command that will go to its bucket another way. */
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

  /** The scripts are chosen now, and not at the write: one that a later command brings is unknown to this one. */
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

  /** The script is known from now on, for an EVALSHA in the same pipeline, and forgotten if Redis refuses it. */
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

export function scriptBroughtBy({ spec, frame }: Command): Buffer[] {
  return spec.name === 'eval' || spec.name === 'eval_ro' ? [frame.arg(1)] : [];
}

export function shasNamedBy({ spec, frame }: Command): string[] {
  if (spec.name === 'evalsha' || spec.name === 'evalsha_ro') return [frame.word(1)];
  if (spec.name !== 'script|exists') return [];
  return Array.from({ length: frame.count - 2 }, (_, i) => frame.word(i + 2));
}
