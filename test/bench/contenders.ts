import { resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { type Address, formatAddress } from '../../src/common/address.js';

const MAIN = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url));

export interface Backends {
  readonly buckets: readonly { readonly name: string; readonly master: Address }[];
  readonly locator: string;
  readonly sentinels: readonly Address[];
  /** The masters of a Redis Cluster, which runs only if a contender needs it. */
  readonly seeds: readonly Address[];
}

export interface ContenderSetup extends Backends {
  readonly keys: number;
  readonly listen: Address;
  /** A second free port, for a proxy's statistics or HTTP listener. */
  readonly spare: Address;
}

/** How to run a proxy, in a folder that holds `files`. */
export interface LaunchSpec {
  readonly command: readonly string[];
  readonly files?: Readonly<Record<string, string>>;
}

const DEFAULT_CACHE_SIZE = 262_144;

function keyferry(
  { listen, buckets, locator, sentinels, keys }: ContenderSetup,
  ...flags: string[]
): LaunchSpec {
  return {
    command: [
      process.execPath,
      MAIN,
      '--mode=multi',
      `--listen-addr=${formatAddress(listen)}`,
      `--locator-master-name=${locator}`,
      ...sentinels.map((sentinel) => `--sentinel-addr=${formatAddress(sentinel)}`),
      ...buckets.map(({ name }) => `--bucket-name=${name}`),
      `--cache-size=${Math.max(keys, DEFAULT_CACHE_SIZE)}`,
      ...flags,
    ],
  };
}

/** Runs the build in the checkout that BASELINE names, so that a change can be compared with it. */
function baseline(setup: ContenderSetup, ...flags: string[]): LaunchSpec {
  const main = resolve(process.env.BASELINE ?? '', 'dist/cli/main.js');
  return { command: keyferry(setup, ...flags).command.map((word) => (word === MAIN ? main : word)) };
}

function keyferryCluster({ listen, seeds }: ContenderSetup): LaunchSpec {
  return {
    command: [
      process.execPath,
      MAIN,
      '--mode=cluster',
      `--listen-addr=${formatAddress(listen)}`,
      ...seeds.map((seed) => `--redis-addr=${formatAddress(seed)}`),
    ],
  };
}

function twemproxy({ listen, spare, buckets }: ContenderSetup): LaunchSpec {
  const config = [
    'bench:',
    `  listen: ${formatAddress(listen)}`,
    '  redis: true',
    '  hash: fnv1a_64',
    '  distribution: ketama',
    '  preconnect: true',
    '  servers:',
    ...buckets.map(({ name, master }) => `    - ${formatAddress(master)}:1 ${name}`),
  ];
  return {
    command: [
      'nutcracker',
      '--conf-file=nutcracker.yml',
      '--pid-file=nutcracker.pid',
      '--output=/dev/stderr',
      `--stats-addr=${spare.host}`,
      `--stats-port=${spare.port}`,
    ],
    files: { 'nutcracker.yml': `${config.join('\n')}\n` },
  };
}

function predixy({ listen, buckets, sentinels }: ContenderSetup): LaunchSpec {
  const config = [
    `Bind ${formatAddress(listen)}`,
    'WorkerThreads 1',
    'LogInfoSample 0',
    'SentinelServerPool {',
    '  Hash crc16',
    '  Distribution modula',
    '  Sentinels {',
    ...sentinels.map((sentinel) => `    + ${formatAddress(sentinel)}`),
    '  }',
    ...buckets.flatMap(({ name }) => [`  Group ${name} {`, '  }']),
    '}',
  ];
  return {
    command: [resolve(process.env.PREDIXY ?? ''), 'predixy.conf'],
    files: { 'predixy.conf': `${config.join('\n')}\n` },
  };
}

/** `redis` has no proxy: the clients talk to the first bucket, which then holds every key. */
export const CONTENDERS = {
  keyferry,
  'keyferry-cluster': keyferryCluster,
  'keyferry-http': (setup: ContenderSetup) => keyferry(setup, `--http-addr=${formatAddress(setup.spare)}`),
  // The location cache is on, but is so small that it nearly always misses.
  'keyferry-uncached': (setup: ContenderSetup) => keyferry(setup, '--cache-size=100'),
  'keyferry-workers': (setup: ContenderSetup) => keyferry(setup, '--workers=2'),
  baseline,
  'baseline-uncached': (setup: ContenderSetup) => baseline(setup, '--cache-size=100'),
  twemproxy,
  predixy,
  redis: undefined,
};

export type ContenderName = keyof typeof CONTENDERS;
