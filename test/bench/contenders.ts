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

export interface Setting extends Backends {
  readonly keys: number;
  readonly listen: Address;
  /** A second free port, for a proxy's statistics or HTTP listener. */
  readonly spare: Address;
}

/** How to run a proxy, in a folder that holds `files`. */
export interface Recipe {
  readonly command: readonly string[];
  readonly files?: Readonly<Record<string, string>>;
}

const DEFAULT_CACHE_SIZE = 262_144;

function keyferry({ listen, buckets, locator, sentinels, keys }: Setting, ...flags: string[]): Recipe {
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
function baseline(setting: Setting, ...flags: string[]): Recipe {
  const main = resolve(process.env.BASELINE ?? '', 'dist/cli/main.js');
  return { command: keyferry(setting, ...flags).command.map((word) => (word === MAIN ? main : word)) };
}

function keyferryCluster({ listen, seeds }: Setting): Recipe {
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

function twemproxy({ listen, spare, buckets }: Setting): Recipe {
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

function predixy({ listen, buckets, sentinels }: Setting): Recipe {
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
  'keyferry-http': (setting: Setting) => keyferry(setting, `--http-addr=${formatAddress(setting.spare)}`),
  // The location cache is on, but is so small that it nearly always misses.
  'keyferry-uncached': (setting: Setting) => keyferry(setting, '--cache-size=100'),
  'keyferry-workers': (setting: Setting) => keyferry(setting, '--workers=2'),
  baseline,
  'baseline-uncached': (setting: Setting) => baseline(setting, '--cache-size=100'),
  twemproxy,
  predixy,
  redis: undefined,
};

export type ContenderName = keyof typeof CONTENDERS;
