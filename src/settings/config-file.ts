import { dirname } from 'node:path';
import { messageOf, OperatorError } from '../common/errors.js';
import { hasType, isSettingName, SCHEMA, SETTING_NAMES, type SettingName } from './schema.js';
import type { Entry } from './settings.js';
import { closeMatch, nearest, shownName } from './suggest.js';
import { readTextFile, UNDECODABLE } from './text-file.js';
import { listenAddress, secret, serverAddress } from './value-types.js';

/** Curly quotes are accepted, because word processors substitute them for straight quotes. */
const CLOSING_QUOTE = new Map(Object.entries({ '"': '"', "'": "'", '“': '”', '‘': '’' }));
const TRAILING_COMMENT = /\s#|^#(?:\s|$)/;

export function readConfigFile(path: string): Entry[] {
  let text: string;
  try {
    text = readTextFile(path);
  } catch (error) {
    throw new OperatorError(`cannot read the config file ${path}: ${messageOf(error)}`);
  }
  return parseConfig(text, path);
}

export function parseConfig(text: string, path: string): Entry[] {
  const entries: Entry[] = [];
  const lineOf = new Map<SettingName, number>();
  for (const [index, rawLine] of text.split(/\r*\n|\r/).entries()) {
    const line = rawLine.trim();
    // The format looks like YAML, so templates may start with YAML's document marker.
    if (line === '' || line === '---' || line.startsWith('#')) continue;
    const place = `${path}:${index + 1}`;
    if (line.includes(UNDECODABLE) || line.includes('\0')) {
      throw new OperatorError(`${place}: this line is not UTF-8 or UTF-16 text; save the file as UTF-8`);
    }
    const name = nameOf(line, place);
    const origin = `${place}: ${name}`;
    if (lineOf.has(name) && !SCHEMA[name].repeatable) {
      throw new OperatorError(`${origin}: takes one value, and line ${lineOf.get(name)} already gives it`);
    }
    lineOf.set(name, index + 1);
    const value = afterSeparator(name, line.slice(name.length));
    entries.push({ name, text: unquote(name, value, origin), origin, folder: dirname(path) });
  }
  return entries;
}

function nameOf(line: string, place: string): SettingName {
  const word = /^[^\s:=]*/.exec(line)?.[0] ?? '';
  const name = word.toLowerCase();
  if (isSettingName(name)) return name;
  const shown = shownName(word);
  // A word alone on its line is left out of the error, because it may be a password that an editor wrapped.
  if (shown === '' || (/^[^\s:=]*=*$/.test(line) && !closeMatch(shown, SETTING_NAMES))) {
    throw new OperatorError(`${place}: expected "name: value", or a comment that starts with #`);
  }
  const more = shown === word || shown.endsWith('...') ? '' : '...';
  throw new OperatorError(
    `${place}: unknown setting "${shown}${more}"; the nearest is "${nearest(shown, SETTING_NAMES)}"`,
  );
}

function afterSeparator(name: SettingName, rest: string): string {
  // In `listen-addr :36379` the colon belongs to the address.
  const isAddress = hasType(name, listenAddress) || hasType(name, serverAddress);
  if (isAddress && /^\s+:\d+(?:[\s,]|$)/.test(rest)) return rest.trim();
  return rest.replace(/^(?:\s*:|=|\s+=(?=\s|$))/, '').trim();
}

/**
 * Removes the quotes around a value, and any trailing comment. Quotes have no escapes, so a backslash in a
 * path or a password stands for itself.
 */
function unquote(name: SettingName, value: string, origin: string): string {
  const closing = CLOSING_QUOTE.get(value.charAt(0));
  if (closing !== undefined) {
    const inside = new RegExp(`^.(.*?)${closing}(?:\\s+#.*)?$`, 's').exec(value)?.[1];
    if (inside === undefined)
      throw new OperatorError(`${origin}: the value starts with a quote but does not end with one`);
    // Splitting `"a", "b"` would leave quotes in the names, and the mistake would show only when a key was
    // routed to such a bucket.
    if (SCHEMA[name].repeatable && inside.includes(closing)) {
      throw new OperatorError(`${origin}: give each quoted value a line of its own`);
    }
    return inside;
  }
  if (SCHEMA[name].repeatable && /^\[(?:[^:]*$|["'])/.test(value)) {
    throw new OperatorError(`${origin}: a list has no brackets; repeat the line for each value`);
  }
  const comment = value.search(TRAILING_COMMENT);
  if (comment === -1) return value;
  if (hasType(name, secret)) {
    throw new OperatorError(`${origin}: put the password in quotes, to show whether the # belongs to it`);
  }
  return value.slice(0, comment).trim();
}
