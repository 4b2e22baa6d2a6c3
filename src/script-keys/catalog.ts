import { createHash } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import type { Command } from '../commands/spec.js';
import type { CommandTable } from '../commands/table.js';
import { type Deployment, onLocator } from '../moves/deployment.js';
import { locatorScript } from '../moves/move-scripts.js';
import { isRefusal } from '../moves/rights.js';
import { analyseFunction, analyseScript, type Template } from './analyse.js';
import { ANY_KEY, SUSPECTED_KEY } from './command-keys.js';

const MAX_SCRIPTS = 10_000;
const MAX_STORED_LENGTH = 8192;
/**
 * An analysis that was fetched from the servers is cached for this long, because scripts and functions can be
 * changed directly on the buckets.
 */
const FETCHED_TTL_MS = 60_000;
/** The format of an analysis in the locator's hash `scripts`. */
const FORMAT = '1';

/** Stores an analysis, and drops a random entry if the hash is full. ARGV: a SHA and its analysis. */
const STORE = locatorScript<null>(`
if redis.call('HLEN', own('scripts')) >= ${MAX_SCRIPTS} then redis.call('HDEL', own('scripts'), redis.call('HRANDFIELD', own('scripts'))) end
redis.call('HSET', own('scripts'), ARGV[3], ARGV[4])`);

export interface Analysis {
  /** A SHA, or the name of a function. */
  readonly name: string;
  readonly templates: readonly Template[];
}

const shaOf = (body: Buffer): string => createHash('sha1').update(body).digest('hex');

/**
 * Caches the analysis of each script and function. Redis does not give a script's source back, so a proxy
 * that sees the source stores the analysis in the locator for the other proxies.
 */
export class ScriptCatalog {
  private readonly scripts = new LRUCache<string, Analysis>({ max: MAX_SCRIPTS });
  private readonly fetched = new LRUCache<string, Analysis>({ max: MAX_SCRIPTS, ttl: FETCHED_TTL_MS });
  /** The analyses of scripts that Redis has not yet allowed a client to run or load. They are not in the locator. */
  private readonly unshared = new WeakSet<Analysis>();
  private readonly fetching = new Map<string, Promise<Analysis>>();

  constructor(
    private readonly deployment: Deployment,
    private readonly bodyOf: (sha: string) => Buffer | undefined,
  ) {
    deployment.state.onChange((state, before) => {
      if (state.functionsId !== before?.functionsId) this.fetched.clear();
      if (state.lineage === before?.lineage || before === undefined) return;
      for (const analysis of this.scripts.values()) if (this.isShared(analysis)) void this.store(analysis);
    });
  }

  find({ spec, frame }: Command, table: CommandTable): Analysis | Promise<Analysis> {
    if (spec.name.startsWith('fcall')) {
      const name = frame.text(1).toLowerCase();
      return this.fetchCached(`function ${this.deployment.state.current?.functionsId} ${name}`, () =>
        this.fetchFunction(name, table),
      );
    }
    const isSha = spec.name.startsWith('evalsha');
    const sha = isSha ? frame.word(1) : shaOf(frame.arg(1));
    const known = this.scripts.get(sha);
    if (known !== undefined) return known;
    const body = isSha ? this.bodyOf(sha) : frame.arg(1);
    if (body === undefined) return this.fetchCached(sha, () => this.fetchScript(sha));
    const analysis = this.analyse(sha, body, table);
    this.unshared.add(analysis);
    return analysis;
  }

  isShared(analysis: Analysis): boolean {
    return !this.unshared.has(analysis);
  }

  /** Stores an analysis that `find` has made, for the other proxies. */
  share(analysis: Analysis): void {
    if (!this.isShared(analysis)) void this.store(analysis);
  }

  /** Analyses a script, and resolves when the other proxies can find the analysis. */
  add(body: Buffer, table: CommandTable): Promise<void> {
    const sha = shaOf(body);
    return this.store(this.scripts.get(sha) ?? this.analyse(sha, body, table));
  }

  private analyse(sha: string, body: Buffer, table: CommandTable): Analysis {
    const analysis = { name: sha, templates: analyseScript(body, table) };
    this.scripts.set(sha, analysis);
    return analysis;
  }

  /**
   * Writes an analysis to the locator. A failure does no harm, because a proxy that finds no analysis assumes
   * that the script may use any key.
   */
  private async store(analysis: Analysis): Promise<void> {
    const { name, templates } = analysis;
    this.unshared.delete(analysis);
    const json = JSON.stringify(templates);
    if (!this.deployment.locator.server.available || this.deployment.state.current?.phase === 'evicting')
      return;
    await onLocator(
      this.deployment,
      STORE,
      name,
      FORMAT + (json.length > MAX_STORED_LENGTH ? JSON.stringify([ANY_KEY]) : json),
    ).catch(() => {});
  }

  /**
   * Returns a cached analysis, or fetches it. `fetch` gives undefined if there is no such script, and that
   * answer is not cached.
   */
  private fetchCached(id: string, fetch: () => Promise<Analysis | undefined>): Analysis | Promise<Analysis> {
    const known = this.fetched.get(id) ?? this.fetching.get(id);
    if (known !== undefined) return known;
    const answer = fetch()
      .then((analysis) => {
        if (analysis !== undefined) this.fetched.set(id, analysis);
        return analysis ?? { name: id, templates: [] };
      })
      .finally(() => this.fetching.delete(id));
    this.fetching.set(id, answer);
    return answer;
  }

  private async fetchScript(sha: string): Promise<Analysis | undefined> {
    const { topology, locator, registry } = this.deployment;
    const exists = await Promise.all(
      registry.buckets
        .filter(({ available }) => available)
        .map((bucket) =>
          topology
            .control(bucket, 'scripts')
            .runOnce((redis) => redis.call('SCRIPT', 'EXISTS', sha) as Promise<number[]>)
            .then(
              ([found]) => found === 1,
              () => undefined,
            ),
        ),
    );
    // Most clients try EVALSHA first, and send the source when they get NOSCRIPT.
    if (exists.every((found) => found === false)) return undefined;
    const stored = await topology
      .control(locator.server, 'moves')
      .run((redis) => redis.hget(locator.layout.own('scripts'), sha));
    if (!stored?.startsWith(FORMAT))
      return exists.includes(true) ? { name: sha, templates: [SUSPECTED_KEY] } : undefined;
    const analysis = {
      name: sha,
      templates: JSON.parse(stored.slice(FORMAT.length)) as Template[],
    };
    this.scripts.set(sha, analysis);
    return analysis;
  }

  private async fetchFunction(name: string, table: CommandTable): Promise<Analysis | undefined> {
    const { topology, registry } = this.deployment;
    const bucket = registry.buckets.find(({ available }) => available) ?? registry.buckets[0];
    if (bucket === undefined) return undefined;
    let libraries: unknown[][];
    try {
      libraries = await topology
        .control(bucket, 'scripts')
        .run((redis) => redis.callBuffer('FUNCTION', 'LIST', 'WITHCODE') as Promise<unknown[][]>);
    } catch (error) {
      if (isRefusal(error)) return { name, templates: [SUSPECTED_KEY] };
      throw error;
    }
    const field = <T>(pairs: unknown[], wanted: string): T =>
      pairs[pairs.findIndex((it, i) => i % 2 === 0 && String(it) === wanted) + 1] as T;
    const library = libraries.find((it) =>
      field<unknown[][]>(it, 'functions').some(
        (entry) => String(field(entry, 'name')).toLowerCase() === name,
      ),
    );
    return (
      library && {
        name,
        templates: analyseFunction(field(library, 'library_code'), name, table),
      }
    );
  }
}
