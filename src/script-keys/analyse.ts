/** Finds, from a script's source, the keys that it may use without declaring them. */
import luaparse from 'luaparse';
import { fitsArity } from '../commands/spec.js';
import type { CommandTable } from '../commands/table.js';
import { RequestFrame } from '../resp/request-frame.js';
import { CannotFollow, Interpreter } from './lua-interpreter.js';
import {
  isDeclaredKey,
  literalOf,
  newTable,
  type Part,
  partsOf,
  type Value,
  type Values,
} from './lua-values.js';

const LONGEST_SOURCE = 256 * 1024;
const MOST_TEMPLATES = 32;
const LONGEST_LITERAL = 256;

/** How one undeclared key is made. */
export interface Template {
  readonly parts: readonly Part[];
  /** The command that uses it may create it. */
  readonly creates: boolean;
}

/** For a script of which nothing is known. */
export const ANY_KEY: readonly Template[] = [{ parts: [null], creates: true }];

/** `unpack` gives any number of arguments. Four single ones, and the odd and the even ones after them, cover every command. */
function argumentsOf({ fixed, rest }: Values): Value[] {
  return rest === undefined
    ? [...fixed]
    : [...fixed, ...[0, 1, 2, 3].map((i) => rest(i, 0)), rest(4, 2), rest(5, 2)];
}

class Templates {
  private readonly found = new Map<string, Template>();

  constructor(private readonly table: CommandTable) {}

  get all(): readonly Template[] {
    const all = [...this.found.values()];
    return all.length > MOST_TEMPLATES ? [...all.slice(0, MOST_TEMPLATES), ...ANY_KEY] : all;
  }

  noteCommand(values: Values): void {
    const [command = [], ...args] = argumentsOf(values);
    for (const parts of partsOf(command)) {
      const name = literalOf([{ kind: 'text', parts }]);
      if (name !== undefined) this.noteNamed(name, args, values.rest !== undefined);
      // A command that the caller chooses nearly always has its key first.
      else if (args[0] === undefined || !partsOf(args[0]).every(isDeclaredKey)) this.add([null], true);
    }
  }

  add(parts: readonly Part[], creates: boolean): void {
    if (isDeclaredKey(parts)) return;
    const short = parts.map((part) =>
      typeof part === 'string' && part.length > LONGEST_LITERAL ? null : part,
    );
    const id = JSON.stringify(short);
    this.found.set(id, { parts: short, creates: creates || this.found.get(id)?.creates === true });
  }

  private noteNamed(name: string, args: readonly Value[], isOpen: boolean): void {
    // An argument that is not literal may be a count of keys. It then counts the declared keys after it, or one.
    const words = args.map((value, i) => {
      const after = args.slice(i + 1).findIndex((it) => it.length === 0 || !partsOf(it).every(isDeclaredKey));
      return literalOf(value) ?? String(Math.max(after < 0 ? args.length - i - 1 : after, 1));
    });
    const frame = RequestFrame.of([name, ...words]);
    const spec = this.table.find(frame);
    if (spec === undefined || !(isOpen || fitsArity(spec, frame.count))) return;
    // These see the keys of the script's own bucket alone.
    if (/^(keys|scan|randomkey)$/.test(spec.name)) this.add([null], false);
    for (const index of spec.keys(frame)) {
      const options = partsOf(args[index - 1] ?? []);
      // A table that is built up for MSET has its keys and its values mixed.
      if (isOpen && spec.keyStep > 1 && options.some(isDeclaredKey)) continue;
      for (const parts of options) this.add(parts, spec.places);
    }
  }
}

/** Undefined when Redis will refuse the source too. */
function parse(source: Buffer): luaparse.Chunk | undefined {
  if (source.length > LONGEST_SOURCE) throw new CannotFollow('it is too long');
  try {
    return luaparse.parse(source.toString('latin1'), {
      luaVersion: '5.1',
      comments: false,
      encodingMode: 'pseudo-latin1',
    });
  } catch (error) {
    if (error instanceof SyntaxError) return undefined;
    throw error;
  }
}

function templatesOf(table: CommandTable, run: (interpreter: Interpreter) => void): readonly Template[] {
  const templates = new Templates(table);
  try {
    run(new Interpreter((args) => templates.noteCommand(args)));
  } catch (error) {
    // A RangeError comes from source that is nested too deeply.
    if (!(error instanceof CannotFollow || error instanceof RangeError)) throw error;
    templates.add([null], true);
  }
  return templates.all;
}

/** For the body of EVAL. */
export function analyseScript(source: Buffer, table: CommandTable): readonly Template[] {
  return templatesOf(table, (interpreter) => {
    for (const list of ['KEYS', 'ARGV'] as const)
      interpreter.globals.set(list, { value: [newTable(list)], order: -1 });
    const chunk = parse(source);
    if (chunk !== undefined) interpreter.run(chunk);
  });
}

/** For one function of a library. */
export function analyseFunction(library: Buffer, name: string, table: CommandTable): readonly Template[] {
  return templatesOf(table, (interpreter) => {
    const chunk = parse(library);
    if (chunk !== undefined) interpreter.run(chunk);
    const [, callback] = [...interpreter.registered].find(([it]) => it.toLowerCase() === name) ?? [];
    interpreter.call(callback ?? interpreter.giveUp('its name is not literal'), {
      fixed: [[newTable('KEYS')], [newTable('ARGV')]],
    });
  });
}
