import { OperatorError } from '../../common/errors.js';
import { quote } from '../../common/quote.js';
import type { Args } from './client.js';
import { EXISTING_ADVICE } from './copier.js';
import type { Mirror } from './mirror.js';
import type { ExistingKeyPolicy } from './options.js';
import { refusal, type Target } from './target.js';

const LIST = ['FUNCTION', 'LIST', 'WITHCODE'];

/** Returns the code of each library by its name, both as latin1 strings. */
function librariesOf(reply: unknown): Map<string, string> {
  return new Map(
    (reply as Buffer[][]).map((fields) => {
      const field = (name: string): string =>
        fields[fields.findIndex((word, i) => i % 2 === 0 && String(word) === name) + 1]?.toString('latin1') ??
        '';
      return [field('library_name'), field('library_code')];
    }),
  );
}

/** Copies function libraries to the target, with the same policy for existing libraries as for existing keys. */
export class Libraries {
  private readonly owned = new Set<string>();

  constructor(
    private readonly target: Target,
    private readonly existing: ExistingKeyPolicy,
  ) {}

  get count(): number {
    return this.owned.size;
  }

  /**
   * Returns the source's libraries that must be loaded. Throws if the target has a conflicting library and
   * the policy is to stop.
   */
  async plan(mirror: Mirror): Promise<Map<string, string>> {
    const wanted = librariesOf(mirror.hasRedis7Commands ? await mirror.server.client.call(LIST) : []);
    if (wanted.size === 0) return wanted;
    for (const [name, code] of librariesOf(await this.call(LIST))) {
      if (!wanted.has(name) || this.owned.has(name) || this.existing === 'replace') continue;
      if (this.existing === 'stop' && wanted.get(name) !== code) {
        throw new OperatorError(
          `the target has another function library named ${quote(name)}; ${EXISTING_ADVICE}`,
        );
      }
      wanted.delete(name);
    }
    return wanted;
  }

  async copy(mirror: Mirror): Promise<void> {
    const wanted = await this.plan(mirror);
    for (const name of this.owned) {
      if (wanted.has(name)) continue;
      await this.call(['FUNCTION', 'DELETE', name]);
      this.owned.delete(name);
    }
    for (const [name, code] of wanted) {
      await this.call(['FUNCTION', 'LOAD', 'REPLACE', code]);
      this.owned.add(name);
    }
  }

  private async call(args: Args): Promise<unknown> {
    const [reply] = await this.target.sendWithRetry(0, [args]);
    if (reply instanceof Error && !reply.message.includes('Library not found'))
      throw refusal(`FUNCTION ${args[1]}`, reply);
    return reply;
  }
}
