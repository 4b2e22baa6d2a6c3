/** Models the built-in functions of Lua and Redis. A function that is not modelled returns unknown values. */
import {
  concat,
  END,
  literalOf,
  number,
  partsOf,
  read,
  text,
  UNKNOWN,
  UNKNOWN_VALUES,
  union,
  type Value,
  type Values,
  valueAt,
} from './lua-values.js';

/** The parts of the interpreter that the built-in functions use. */
export interface Host {
  readonly registered: Map<string, Value>;
  onCommand(args: Values): void;
  call(callee: Value, args: Values): Values;
  store(container: Value, index: Value, value: Value): void;
  giveUp(reason: string): never;
}

const NOTHING: Values = { fixed: [] };
/** The globals that can run code or reach values in ways that the analysis does not follow. */
const OPAQUE = /^(_G\b|(load|loadstring|getfenv|setfenv|setmetatable|rawset|coroutine\..*)$)/;

const one = (value: Value): Values => ({ fixed: [value] });
const global = (path: string): Value => [{ kind: 'global', path }];

function dropFirst({ fixed, rest }: Values): Values {
  return fixed.length > 0
    ? { fixed: fixed.slice(1), rest }
    : { fixed, rest: rest && ((i, step) => rest(i + 1, step)) };
}

export function noteChange(container: Value, shifts = false): void {
  for (const table of container.filter((option) => option.kind === 'table')) {
    table.changed = true;
    table.shifted ||= shifts;
  }
}

function format(args: Values): Value {
  const pattern = literalOf(valueAt(args, 0));
  if (pattern === undefined) return UNKNOWN;
  let next = 1;
  return pattern.split(/(%[-+ #\d.]*[a-zA-Z%])/).reduce((result, piece, i) => {
    if (i % 2 === 0 || piece === '%%') return concat(result, text(i % 2 === 0 ? piece : '%'));
    const value = valueAt(args, next++);
    return concat(result, piece === '%s' ? value : UNKNOWN);
  }, text());
}

/** Models `table.concat`. The result is exact only for a table whose elements were all given to its constructor. */
function join(args: Values): Value {
  const [table, other] = valueAt(args, 0);
  if (table?.kind !== 'table' || other !== undefined || args.fixed.length > 2) return UNKNOWN;
  if (table.list !== undefined || table.shifted) return UNKNOWN;
  if (table.changed || table.items.length > 0)
    return table.fields.has('#1') ? concat(read([table], number(1)), UNKNOWN) : UNKNOWN;
  let result = text();
  for (let i = 1; table.fields.has(`#${i}`); i++)
    result = concat(
      i === 1 ? result : concat(result, args.fixed[1] ?? text()),
      table.fields.get(`#${i}`) ?? [],
    );
  return result;
}

function unpack(args: Values): Values {
  const table = valueAt(args, 0);
  const [start, other] = args.fixed[1] ?? number(1);
  const isExact =
    start?.kind === 'number' && start.step === 0 && other === undefined && args.fixed.length < 3;
  if (!isExact) return { fixed: [], rest: () => read(table, UNKNOWN) };
  const rest = (i: number, step: number): Value =>
    union(
      ...table.map((option) => {
        // A table other than KEYS and ARGV has few fields, each stored separately, so the later fields are
        // added one by one.
        const isList = option.kind !== 'table' || option.list !== undefined;
        const later =
          isList || step === 0
            ? []
            : [...option.fields].filter(([name]) => Number(name.slice(1)) > start.from + i);
        return union(
          read([option], number(start.from + i, isList ? step : 0)),
          ...later.map(([, value]) => value),
        );
      }),
    );
  return { fixed: [], rest };
}

function register(host: Host, args: Values): void {
  const first = valueAt(args, 0);
  const isTable = args.fixed.length === 1;
  const name = literalOf(isTable ? read(first, text('function_name')) : first);
  if (name !== undefined)
    host.registered.set(name, isTable ? read(first, text('callback')) : valueAt(args, 1));
}

export function callGlobal(host: Host, path: string, args: Values): Values {
  const first = valueAt(args, 0);
  if (OPAQUE.test(path)) host.giveUp(`it uses ${path}`);
  switch (path.replace(/^server\./, 'redis.')) {
    case 'redis.call':
    case 'redis.pcall':
    case 'redis.?':
      host.onCommand(args);
      return one(UNKNOWN);
    case 'redis.register_function':
      register(host, args);
      return NOTHING;
    case 'pcall':
    case 'xpcall': {
      const { fixed, rest } = host.call(first, path === 'pcall' ? dropFirst(args) : NOTHING);
      return { fixed: [[], ...fixed], rest };
    }
    case 'assert':
      return args;
    case 'tostring':
      return one(partsOf(first).length === 0 ? UNKNOWN : concat(text(), first));
    case 'string.format':
      return one(format(args));
    case 'table.concat':
      return one(join(args));
    case 'unpack':
    case 'table.unpack':
      return unpack(args);
    case 'ipairs':
    case 'pairs':
      return { fixed: [global('next'), first] };
    case 'next': {
      const isList = first.every((option) => option.kind === 'table' && option.list === 'ARGV');
      return { fixed: [isList ? number(1, 1) : UNKNOWN, read(first, number(1, 1))] };
    }
    case 'rawget':
      return one(read(first, valueAt(args, 1)));
    case 'table.insert':
      noteChange(first, args.fixed.length > 2);
      host.store(first, END, args.fixed.length > 1 ? (args.fixed.at(-1) ?? []) : valueAt(args, 1));
      return NOTHING;
    case 'table.remove':
    case 'table.sort':
      noteChange(first, path === 'table.sort' || args.fixed.length > 1);
      host.call(
        valueAt(args, 1).filter(({ kind }) => kind === 'function'),
        UNKNOWN_VALUES,
      );
      return one(read(first, UNKNOWN));
    default:
      // An unknown function may call any function that is passed to it.
      for (const value of args.fixed) {
        const callees = value.filter(
          (it) => it.kind === 'function' || (it.kind === 'global' && /\.p?call$/.test(it.path)),
        );
        host.call(callees, UNKNOWN_VALUES);
      }
      return UNKNOWN_VALUES;
  }
}
