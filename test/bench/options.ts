import { parseArgs } from 'node:util';
import { messageOf, OperatorError } from '../../src/common/errors.js';
import { CONTENDERS, type ContenderName } from './contenders.js';
import { WORKLOADS, type Workload } from './workloads.js';

export interface BenchOptions {
  readonly rounds: number;
  readonly seconds: number;
  /** Replaces `seconds` when given. */
  readonly requests: number | undefined;
  readonly contenders: readonly ContenderName[];
  readonly workloads: readonly Workload[];
}

const CONTENDER_NAMES = Object.keys(CONTENDERS) as ContenderName[];
const WORKLOAD_NAMES = WORKLOADS.map(({ name }) => name);

/** The environment variable that locates a contender, and what its value must be. */
const SOURCES = {
  predixy: ['PREDIXY', 'a Predixy binary'],
  baseline: ['BASELINE', 'a checkout of keyferry that has been built'],
};
const sourceOf = (name: ContenderName): string[] | undefined => SOURCES[name.split('-')[0]];

const FLAGS = {
  rounds: { type: 'string', default: '15' },
  seconds: { type: 'string', default: '0.5' },
  requests: { type: 'string' },
  contenders: { type: 'string' },
  workloads: { type: 'string' },
  help: { type: 'boolean' },
} as const;

export const USAGE = `Usage: npm run bench -- [options]

  --rounds N         runs of each workload on each contender (${FLAGS.rounds.default})
  --seconds S        rough length of one run (${FLAGS.seconds.default})
  --requests N       requests in one run, in place of --seconds
  --contenders A,B   of ${CONTENDER_NAMES.join(', ')} (all; predixy when PREDIXY names its binary,
                     and baseline when BASELINE names another checkout of keyferry that has been built)
  --workloads A,B    of ${WORKLOAD_NAMES.join(', ')} (all)`;

function positive(flag: string, text: string, kind: 'number' | 'whole number'): number {
  const value = Number(text);
  if (value > 0 && (kind === 'number' ? Number.isFinite(value) : Number.isInteger(value))) return value;
  throw new OperatorError(`--${flag} must be a positive ${kind}, not "${text}"`);
}

function choose<Name extends string>(flag: string, text: string, names: readonly Name[]): Name[] {
  const chosen = text.split(',').map((name) => name.trim());
  const unknown = chosen.find((name) => !names.includes(name as Name));
  if (unknown === undefined) return names.filter((name) => chosen.includes(name));
  throw new OperatorError(`--${flag} takes ${names.join(', ')}, not "${unknown}"`);
}

function parseFlags(args: string[]) {
  try {
    return parseArgs({ args, options: FLAGS }).values;
  } catch (error) {
    throw new OperatorError(`${messageOf(error)}\n\n${USAGE}`);
  }
}

export function parseOptions(args: string[], env: NodeJS.ProcessEnv): BenchOptions | 'help' {
  const flags = parseFlags(args);
  if (flags.help) return 'help';

  const isAvailable = (name: ContenderName) => !sourceOf(name) || Boolean(env[sourceOf(name)[0]]);
  const available = CONTENDER_NAMES.filter(isAvailable);
  const contenders = choose('contenders', flags.contenders ?? available.join(), CONTENDER_NAMES);
  const [variable, what] = contenders.filter((name) => !isAvailable(name)).flatMap(sourceOf);
  if (variable !== undefined) throw new OperatorError(`Set ${variable} to the path of ${what}`);
  const workloads = choose('workloads', flags.workloads ?? WORKLOAD_NAMES.join(), WORKLOAD_NAMES);
  return {
    rounds: positive('rounds', flags.rounds, 'whole number'),
    seconds: positive('seconds', flags.seconds, 'number'),
    requests: flags.requests === undefined ? undefined : positive('requests', flags.requests, 'whole number'),
    contenders,
    workloads: WORKLOADS.filter(({ name }) => workloads.includes(name)),
  };
}
