/** Finds the dump that a redis.conf names. */
import { readdirSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { messageOf, OperatorError } from '../../common/errors.js';
import { splitInline } from '../../resp/inline.js';

export interface DumpLocation {
  readonly path: string;
  /** Whether the server keeps an append-only file, in which case its dump may be old. */
  readonly appendOnly: boolean;
}

const DIRECTIVES = /^\s*["']?(dir|dbfilename|appendonly|include)["']?(\s|$)/i;

/** Expands the wildcards of an `include` as Redis 7 does, which reads the matches in order of their names. */
function expand(pattern: string): string[] {
  if (!/[*?[]/.test(pattern)) return [pattern];
  const source = basename(pattern)
    .replace(/[.+^${}()|\\]/g, '\\$&')
    .replaceAll('*', '.*')
    .replaceAll('?', '.')
    .replaceAll('[!', '[^');
  return expand(dirname(pattern)).flatMap((folder) => {
    try {
      const matches = new RegExp(`^(?!\\.)${source}$`);
      const names = readdirSync(folder).filter((name) => matches.test(name));
      return names.sort().map((name) => join(folder, name));
    } catch (error) {
      if (/^(ENOENT|ENOTDIR)$/.test((error as NodeJS.ErrnoException).code ?? '')) return [];
      throw new OperatorError(`cannot list ${pattern}: ${messageOf(error)}`);
    }
  });
}

/**
 * Returns the dump that a redis.conf names. Redis resolves relative paths against its working folder, which each `dir`
 * changes. The folder in which Redis was started is unknown, so the folder of the redis.conf is assumed.
 */
export function findDump(confPath: string, readText: (path: string) => string): DumpLocation {
  let folder = dirname(resolve(confPath));
  let name = 'dump.rdb';
  let appendOnly = false;

  const read = (path: string, parents: readonly string[], origin: string): void => {
    if (parents.includes(path)) throw new OperatorError(`${origin}: ${path} includes itself`);
    let text: string;
    try {
      text = readText(path);
    } catch (error) {
      throw new OperatorError(`${origin}: cannot read ${path}: ${messageOf(error)}`);
    }
    if (/^REDIS\d{4}/.test(text)) throw new OperatorError(`${origin}: ${path} is a dump; give it to --rdb`);

    for (const [index, line] of text.split(/\r\n|\r|\n/).entries()) {
      const directive = DIRECTIVES.exec(line)?.[1]?.toLowerCase();
      if (directive === undefined) continue;
      const place = `${path}:${index + 1}`;
      if (line.includes('\ufffd')) throw new OperatorError(`${place}: the line is not UTF-8 text`);
      // The line is split as bytes, because CONFIG REWRITE writes a path that is not ASCII with \x escapes.
      const words = splitInline(Buffer.from(line.trim()).toString('latin1'));
      if (words === undefined) throw new OperatorError(`${place}: unbalanced quotes`);
      if (words.length !== 2)
        throw new OperatorError(`${place}: ${directive} takes one value; one with spaces needs quotes`);
      const value = Buffer.from(words[1] as string, 'latin1').toString();

      if (directive === 'dir') folder = resolve(folder, value);
      else if (directive === 'dbfilename') name = value;
      else if (directive === 'appendonly') appendOnly = value.toLowerCase() === 'yes';
      else for (const file of expand(resolve(folder, value))) read(file, [...parents, path], place);
    }
  };

  read(resolve(confPath), [], '--redis-conf');
  return { path: resolve(folder, name), appendOnly };
}
