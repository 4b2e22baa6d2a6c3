/** Finds, from a script's source, the keys that it may use without declaring them. */
import luaparse from 'luaparse';
import type { CommandTable } from '../commands/table.js';
import {
  ANY_KEY,
  type Call,
  dependsOnArguments,
  type KeyTemplate,
  SUSPECTED_KEY,
  undeclaredKeysOf,
} from './command-keys.js';
import { CannotFollow, Interpreter } from './lua-interpreter.js';
import { type Argument, newTable, type Part, partsOf, type Values } from './lua-values.js';

const MAX_SOURCE_BYTES = 256 * 1024;
const MAX_TEMPLATES = 64;
const MAX_LITERAL_BYTES = 256;

/** A `redis.call` whose keys can be found only at each run, when the script's arguments are known. */
export interface CallTemplate extends Call {
  /** If set, this element of KEYS or ARGV and all later elements follow the words. */
  readonly tail?: Argument | undefined;
}

export type Template = KeyTemplate | CallTemplate;

/** Thrown when the source cannot be parsed. Redis may still accept the script, though it seldom does. */
class NotParsed extends Error {}

/** If `rest` is exactly the remainder of KEYS or ARGV, returns the first element of that remainder. */
function tailOf({ rest }: Values): Argument | undefined {
  const [[part, ...others] = [], other] = partsOf(rest?.(0, 1) ?? []);
  const isList = other === undefined && others.length === 0 && typeof part === 'object' && part?.step === 1;
  const second = isList ? JSON.stringify([[{ ...part, index: part.index + 1, step: 0 }]]) : undefined;
  return isList && JSON.stringify(partsOf(rest?.(1, 0) ?? [])) === second ? part : undefined;
}

/**
 * Converts the arguments of a `redis.call` to words. `unpack` gives any number of arguments, which become six words:
 * the first four arguments, and the odd and the even ones after them. That covers the key positions of every command.
 */
function callOf({ fixed, rest }: Values): Call {
  if (rest === undefined) return { words: fixed.map(partsOf) };
  const further = [...[0, 1, 2, 3].map((i) => rest(i, 0)), rest(4, 2), rest(5, 2)];
  return { words: [...fixed, ...further].map(partsOf), openFrom: fixed.length };
}

function templatesOfCall(table: CommandTable, values: Values): Template[] {
  const call = callOf(values);
  if (!dependsOnArguments(table, call)) return undeclaredKeysOf(table, call);
  const tail = tailOf(values);
  return [tail === undefined ? call : { words: call.words.slice(0, call.openFrom), tail }];
}

const shortened = (part: Part): Part =>
  typeof part === 'string' && part.length > MAX_LITERAL_BYTES ? null : part;

function parse(source: Buffer): luaparse.Chunk {
  if (source.length > MAX_SOURCE_BYTES) throw new CannotFollow('it is too long');
  // luaparse refuses a semicolon after `break`, which Lua allows.
  const text = source.toString('latin1').replace(/(?<=(?:^|[\s;)])break\s*);/g, ' ');
  try {
    return luaparse.parse(text, { luaVersion: '5.1', comments: false, encodingMode: 'pseudo-latin1' });
  } catch (error) {
    throw error instanceof SyntaxError ? new NotParsed() : error;
  }
}

function templatesOf(table: CommandTable, run: (interpreter: Interpreter) => void): readonly Template[] {
  const found = new Map<string, Template>();
  const add = (template: Template): void => {
    const short = 'parts' in template ? { ...template, parts: template.parts.map(shortened) } : template;
    found.set(JSON.stringify(short), short);
  };
  const interpreter = new Interpreter((values) => templatesOfCall(table, values).forEach(add));
  try {
    run(interpreter);
  } catch (error) {
    // A RangeError comes from source that is nested too deeply.
    if (error instanceof CannotFollow || error instanceof RangeError) add(ANY_KEY);
    else if (error instanceof NotParsed) add(SUSPECTED_KEY);
    else throw error;
  }
  const isAlsoCreated = (template: Template): boolean =>
    'parts' in template && !template.creates && found.has(JSON.stringify({ ...template, creates: true }));
  const all = [...found.values()]
    .filter((template) => !isAlsoCreated(template))
    .map((it) =>
      'parts' in it && interpreter.isComparedWithEmpty(it.parts[0]) ? { ...it, optional: true } : it,
    );
  return all.length > MAX_TEMPLATES ? [...all.slice(0, MAX_TEMPLATES), ANY_KEY] : all;
}

/** Returns the templates of the undeclared keys in the body of an EVAL. */
export function analyseScript(source: Buffer, table: CommandTable): readonly Template[] {
  return templatesOf(table, (interpreter) => {
    for (const list of ['KEYS', 'ARGV'] as const)
      interpreter.globals.set(list, { value: [newTable(list)], order: -1 });
    interpreter.run(parse(source));
  });
}

/** Returns the templates of the undeclared keys in one function of a library. */
export function analyseFunction(library: Buffer, name: string, table: CommandTable): readonly Template[] {
  return templatesOf(table, (interpreter) => {
    interpreter.run(parse(library));
    const [, callback] = [...interpreter.registered].find(([it]) => it.toLowerCase() === name) ?? [];
    interpreter.call(callback ?? interpreter.giveUp('its name is not literal'), {
      fixed: [[newTable('KEYS')], [newTable('ARGV')]],
    });
  });
}
