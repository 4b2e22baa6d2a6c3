/**
 * Finds the arguments of each `redis.call` in a script by abstract interpretation. Both branches of a
 * condition are run, and a loop is run until its variables stop changing or count as unknown.
 */
import type * as Lua from 'luaparse';
import { callGlobal, type Host, noteChange } from './lua-library.js';
import { counterOf, isAppend, isCall, merged, operate, widened } from './lua-operations.js';
import {
  END,
  exceeds,
  literalOf,
  newTable,
  number,
  type Option,
  type Part,
  partsOf,
  read,
  type Scope,
  type Table,
  text,
  UNKNOWN,
  UNKNOWN_VALUES,
  union,
  type Value,
  type Values,
  type Variable,
  valueAt,
  write,
} from './lua-values.js';

const MAX_STEPS = 50_000;
const MAX_LOOP_PASSES = 8;
const VARARGS = '...';

/** Thrown when the analysis cannot follow the script, which must then be assumed to use any key. */
export class CannotFollow extends Error {}

type Callee = Extract<Option, { kind: 'function' }>;

/** Runs a Lua syntax tree on sets of possible values, and passes the arguments of each `redis.call` to `onCommand`. */
export class Interpreter implements Host {
  readonly globals: Map<string, Variable> = new Map();
  /** The functions of a library, by name. */
  readonly registered: Map<string, Value> = new Map();
  private steps = 0;
  private declared = 0;
  /** Each store that added a new possible value to a table. */
  private readonly growth: (readonly [container: Value, index: Value, value: Value])[] = [];
  /** The earlier values of the variables that the innermost branch has assigned. */
  private journal = new Map<Variable, Value>();
  private readonly comparedWithEmpty = new Set<string>();
  private readonly tables = new Map<Lua.Node, Table>();
  private readonly running: {
    readonly node: Lua.Node;
    readonly returned: Values[];
    readonly varargs: Values;
  }[] = [];

  constructor(readonly onCommand: (args: Values) => void) {}

  run(chunk: Lua.Chunk): void {
    this.running.push({ node: chunk, returned: [], varargs: { fixed: [] } });
    this.block(chunk.body, undefined);
  }

  giveUp(reason: string): never {
    throw new CannotFollow(reason);
  }

  isComparedWithEmpty(part: Part | undefined): boolean {
    return typeof part === 'object' && part !== null && this.comparedWithEmpty.has(JSON.stringify([part]));
  }

  store(container: Value, index: Value, value: Value): void {
    if (write(container, index, value)) this.growth.push([container, index, value]);
  }

  call(callee: Value, args: Values): Values {
    return merged(
      callee.map((option) => {
        if (option.kind === 'function') return this.callFunction(option, args);
        return callGlobal(this, option.kind === 'global' ? option.path : '?', args);
      }),
    );
  }

  private callFunction({ node, scope: outer }: Callee, args: Values): Values {
    const depth = this.running.filter((frame) => frame.node === node).length;
    if (depth > 1) return UNKNOWN_VALUES;
    // A recursive function may get different arguments at each level, so its strings and numbers become unknown.
    const given = depth === 0 ? args : { fixed: args.fixed.map((value) => widened(value)), rest: args.rest };
    let scope = outer;
    const isMethod = node.identifier?.type === 'MemberExpression' && node.identifier.indexer === ':';
    const names = [
      ...(isMethod ? ['self'] : []),
      ...node.parameters.map((it) => (it.type === 'Identifier' ? it.name : VARARGS)),
    ];
    const count = names.filter((name) => name !== VARARGS).length;
    for (const [i, name] of names.slice(0, count).entries())
      scope = this.declare(scope, name, valueAt(given, i));
    const skipped = Math.max(count - given.fixed.length, 0);
    const { rest } = given;
    const varargs = {
      fixed: given.fixed.slice(count),
      rest: rest && ((i: number, step: number) => rest(i + skipped, step)),
    };
    const frame = { node, returned: [] as Values[], varargs };
    this.running.push(frame);
    this.block(node.body, scope);
    this.running.pop();
    return merged(frame.returned);
  }

  private declare(outer: Scope | undefined, name: string, value: Value): Scope {
    return { name, variable: { value, order: this.declared++ }, outer };
  }

  private variable(name: string, scope: Scope | undefined): Variable {
    for (let at = scope; at !== undefined; at = at.outer) if (at.name === name) return at.variable;
    const global = this.globals.get(name) ?? { value: [{ kind: 'global', path: name }], order: -1 };
    this.globals.set(name, global);
    return global;
  }

  private set(variable: Variable, value: Value): void {
    if (!this.journal.has(variable)) this.journal.set(variable, variable.value);
    variable.value = value;
  }

  /** Runs each of the alternatives from the same start. Returns the outer variables that may have new values. */
  private either(alternatives: readonly (() => void)[]): Variable[] {
    const { journal, declared } = this;
    const outcomes = alternatives.map((run) => {
      this.journal = new Map();
      run();
      const assigned = new Map<Variable, Value>();
      for (const [variable, before] of this.journal) {
        if (variable.order >= declared) continue;
        assigned.set(variable, variable.value);
        variable.value = before;
      }
      return assigned;
    });
    this.journal = journal;
    return [...new Set(outcomes.flatMap((assigned) => [...assigned.keys()]))].filter((variable) => {
      const before = variable.value;
      this.set(variable, union(...outcomes.map((assigned) => assigned.get(variable) ?? before)));
      return exceeds(variable.value, before);
    });
  }

  private loop(body: () => void): void {
    for (let pass = 1; pass <= MAX_LOOP_PASSES; pass++) {
      const grownBefore = this.growth.length;
      const changed = this.either([body, () => {}]);
      const grown = this.growth.slice(grownBefore);
      if (changed.length === 0 && grown.length === 0) return;
      for (const [container, index, value] of pass > 1 ? grown : [])
        this.store(container, index, widened(value));
      for (const variable of changed) {
        const counts = variable.value.some(({ kind }) => kind === 'number');
        if (counts || pass > 1) this.set(variable, widened(variable.value));
      }
    }
    this.giveUp('a loop does not settle');
  }

  /** Runs a block, and returns the scope at its end. */
  private block(statements: readonly Lua.Statement[], outer: Scope | undefined): Scope | undefined {
    return statements.reduce((scope, statement) => this.statement(statement, scope), outer);
  }

  private statement(node: Lua.Statement, outer: Scope | undefined): Scope | undefined {
    let scope = outer;
    switch (node.type) {
      case 'LocalStatement': {
        const values = this.list(node.init, scope);
        for (const [i, { name }] of node.variables.entries())
          scope = this.declare(scope, name, valueAt(values, i));
        break;
      }
      case 'AssignmentStatement': {
        const values = this.list(node.init, scope);
        for (const [i, target] of node.variables.entries()) this.assign(target, valueAt(values, i), scope);
        break;
      }
      case 'FunctionDeclaration':
        if (node.isLocal && node.identifier?.type === 'Identifier')
          scope = this.declare(scope, node.identifier.name, []);
        if (node.identifier !== null)
          this.assign(node.identifier, [{ kind: 'function', node, scope }], scope);
        break;
      case 'CallStatement':
        this.values(node.expression, scope);
        break;
      case 'ReturnStatement':
        this.running.at(-1)?.returned.push(this.list(node.arguments, scope));
        break;
      case 'DoStatement':
        this.block(node.body, scope);
        break;
      case 'IfStatement': {
        for (const clause of node.clauses)
          if (clause.type !== 'ElseClause') this.value(clause.condition, scope);
        const branches = node.clauses.map(
          ({ body }) =>
            () =>
              void this.block(body, outer),
        );
        this.either(node.clauses.at(-1)?.type === 'ElseClause' ? branches : [...branches, () => {}]);
        break;
      }
      case 'WhileStatement':
        this.loop(() => {
          this.value(node.condition, outer);
          this.block(node.body, outer);
        });
        break;
      case 'RepeatStatement':
        this.loop(() => this.value(node.condition, this.block(node.body, outer)));
        break;
      case 'ForNumericStatement': {
        const step = node.step ? this.value(node.step, scope) : number(1);
        const counter = counterOf(this.value(node.start, scope), this.value(node.end, scope), step);
        this.loop(() => this.block(node.body, this.declare(outer, node.variable.name, counter)));
        break;
      }
      case 'ForGenericStatement': {
        const iterators = this.list(node.iterators, scope);
        this.loop(() => {
          const values = this.call(valueAt(iterators, 0), { fixed: [valueAt(iterators, 1)] });
          this.block(
            node.body,
            node.variables.reduce((at, { name }, i) => this.declare(at, name, valueAt(values, i)), outer),
          );
        });
        break;
      }
      default:
    }
    return scope;
  }

  private assign(target: Lua.Expression, value: Value, scope: Scope | undefined): void {
    if (target.type === 'Identifier') this.set(this.variable(target.name, scope), value);
    if (target.type !== 'MemberExpression' && target.type !== 'IndexExpression') return;
    const container = this.value(target.base, scope);
    const index =
      target.type === 'MemberExpression' ? text(target.identifier.name) : this.value(target.index, scope);
    noteChange(container);
    this.store(container, isAppend(target) ? END : index, value);
  }

  /** Evaluates a list of expressions. As in Lua, only the last expression can give several values. */
  private list(nodes: readonly Lua.Expression[], scope: Scope | undefined): Values {
    const first = nodes.slice(0, -1).map((node) => this.value(node, scope));
    const last = nodes.at(-1);
    const { fixed, rest } = last === undefined ? { fixed: [], rest: undefined } : this.values(last, scope);
    return { fixed: [...first, ...fixed], rest };
  }

  private values(node: Lua.Expression, scope: Scope | undefined): Values {
    if (node.type === 'VarargLiteral') return this.running.at(-1)?.varargs ?? UNKNOWN_VALUES;
    if (!isCall(node)) return { fixed: [this.value(node, scope)] };
    const given =
      node.type === 'CallExpression'
        ? node.arguments
        : [node.type === 'TableCallExpression' ? node.arguments : node.argument];
    const { base } = node;
    if (base.type !== 'MemberExpression' || base.indexer === '.')
      return this.call(this.value(base, scope), this.list(given, scope));

    const self = this.value(base.base, scope);
    const { fixed, rest } = this.list(given, scope);
    const owners = self.map(
      (option): Option => (option.kind === 'text' ? { kind: 'global', path: 'string' } : option),
    );
    return this.call(read(owners, text(base.identifier.name)), { fixed: [self, ...fixed], rest });
  }

  private value(node: Lua.Expression, scope: Scope | undefined): Value {
    if (++this.steps > MAX_STEPS) this.giveUp('it is too long');
    switch (node.type) {
      case 'Identifier':
        return this.variable(node.name, scope).value;
      case 'StringLiteral':
        return text(node.value);
      case 'NumericLiteral':
        return Number.isSafeInteger(node.value) ? number(node.value) : UNKNOWN;
      case 'NilLiteral':
      case 'BooleanLiteral':
        return [];
      case 'FunctionDeclaration':
        return [{ kind: 'function', node, scope }];
      case 'MemberExpression':
        return read(this.value(node.base, scope), text(node.identifier.name));
      case 'IndexExpression':
        return read(this.value(node.base, scope), this.value(node.index, scope));
      case 'TableConstructorExpression':
        return this.table(node, scope);
      case 'LogicalExpression': {
        const [left, right] = [this.value(node.left, scope), this.value(node.right, scope)];
        return node.operator === 'and' ? right : union(left, right);
      }
      case 'UnaryExpression': {
        const [only, other] = this.value(node.argument, scope);
        if (node.operator === 'not') return [];
        const list = only?.kind === 'table' && other === undefined && !only.shifted ? only.list : undefined;
        return node.operator === '#' && list !== undefined ? [{ kind: 'length', list }] : UNKNOWN;
      }
      case 'BinaryExpression': {
        const [left, right] = [this.value(node.left, scope), this.value(node.right, scope)];
        if (/^[=~]=$/.test(node.operator) && [left, right].some((side) => literalOf(side) === ''))
          for (const parts of partsOf([...left, ...right])) this.comparedWithEmpty.add(JSON.stringify(parts));
        return operate(node.operator, left, right);
      }
      default:
        return valueAt(this.values(node, scope), 0);
    }
  }

  /** Evaluates a table constructor. All the tables that one constructor creates count as one table. */
  private table(node: Lua.TableConstructorExpression, scope: Scope | undefined): Value {
    const table = [this.tables.get(node) ?? newTable()];
    this.tables.set(node, table[0] as Table);
    for (const field of node.fields) {
      if (field.type === 'TableValue') continue;
      const index = field.type === 'TableKey' ? this.value(field.key, scope) : text(field.key.name);
      this.store(table, index, this.value(field.value, scope));
    }
    const { fixed, rest } = this.list(
      node.fields.flatMap((it) => (it.type === 'TableValue' ? [it.value] : [])),
      scope,
    );
    for (const [i, value] of fixed.entries()) this.store(table, number(i + 1), value);
    if (rest !== undefined) this.store(table, END, rest(0, 1));
    return table;
  }
}
