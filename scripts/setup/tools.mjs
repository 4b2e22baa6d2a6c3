import { existsSync } from 'node:fs';
import { delimiter, resolve } from 'node:path';
import { onPath, succeeds } from './shell.mjs';

/** Describes a system program, with its package name for each package manager that has it. */
const program = (name, packages) => ({ name, isPresent: () => onPath(name), packages });

const REDIS = { dnf: 'redis', apk: 'redis', pacman: 'redis', brew: 'redis' };

export const redisServer = program('redis-server', { ...REDIS, 'apt-get': 'redis-server' });
export const redisCli = program('redis-cli', { ...REDIS, 'apt-get': 'redis-tools' });
const redisBenchmark = program('redis-benchmark', { ...REDIS, 'apt-get': 'redis-tools' });

export const openssl = program('openssl', {
  'apt-get': 'openssl',
  dnf: 'openssl',
  apk: 'openssl',
  pacman: 'openssl',
  brew: 'openssl',
});

export const git = program('git', { 'apt-get': 'git', dnf: 'git', apk: 'git', pacman: 'git', brew: 'git' });

export const taskset = program('taskset', {
  'apt-get': 'util-linux',
  dnf: 'util-linux',
  apk: 'util-linux',
  pacman: 'util-linux',
});

export const nutcracker = {
  ...program('nutcracker', { 'apt-get': 'nutcracker', brew: 'nutcracker' }),
  otherwise: 'build twemproxy and put nutcracker on the PATH, or leave twemproxy out of --contenders',
};

/** redis-py for the system's Python. Another Python on the PATH would not see the system's packages. */
export const pythonRedis = {
  name: 'redis-py',
  isPresent: () => succeeds(['/usr/bin/python3', '-c', 'import redis']),
  packages: { 'apt-get': 'python3-redis', dnf: 'python3-redis', apk: 'py3-redis', pacman: 'python-redis' },
  otherwise: 'run /usr/bin/python3 -m pip install --user redis',
};

const pythonPackage = (name, module) => ({
  name,
  isPresent: () => succeeds(['/usr/bin/python3', '-c', `import ${module}`]),
  packages: { 'apt-get': `python3-${module}`, dnf: `python3-${module}` },
  otherwise: `run /usr/bin/python3 -m pip install --user ${module}`,
});

const sidekiq = {
  name: 'Sidekiq',
  isPresent: () => onPath('sidekiq') && succeeds(['/usr/bin/ruby', '-e', 'require "sidekiq"']),
  packages: { 'apt-get': 'ruby-sidekiq' },
  otherwise: 'install Ruby as /usr/bin/ruby, and run gem install sidekiq',
};

/** The status page's tests use the first of these that is installed. */
const BROWSERS = [
  'chromium',
  'chromium-browser',
  'google-chrome',
  '/Applications/Chromium.app/Contents/MacOS/Chromium',
  '/Applications/Google Chrome.app/Contents/MacOS/Google Chrome',
];

export const findBrowser = () =>
  BROWSERS.flatMap((name) =>
    (process.env.PATH ?? '').split(delimiter).map((folder) => resolve(folder, name)),
  ).find(existsSync);

export const chromium = {
  name: 'chromium',
  isPresent: () => findBrowser() !== undefined,
  packages: {
    'apt-get': 'chromium',
    dnf: 'chromium',
    apk: 'chromium',
    pacman: 'chromium',
    brew: 'google-chrome',
  },
  otherwise: 'install Chromium or Chrome, and put it on the PATH',
};

export const promtool = program('promtool', {
  'apt-get': 'prometheus',
  dnf: 'golang-github-prometheus',
  apk: 'prometheus',
  pacman: 'prometheus',
  brew: 'prometheus',
});

const supervisord = program('supervisord', {
  'apt-get': 'supervisor',
  dnf: 'supervisor',
  apk: 'supervisor',
  pacman: 'supervisor',
  brew: 'supervisor',
});

const ps = program('ps', { 'apt-get': 'procps', dnf: 'procps-ng', apk: 'procps', pacman: 'procps-ng' });

/**
 * On a system with no such package, like Alpine, the test of the systemd unit fails and the other tests still
 * run.
 */
const systemdAnalyze = ['apt-get', 'dnf', 'pacman'].some(onPath)
  ? [program('systemd-analyze', { 'apt-get': 'systemd', dnf: 'systemd', pacman: 'systemd' })]
  : [];

export const REDIS_TOOLS = [redisServer, redisCli, redisBenchmark];

export const APP_TOOLS = [
  ...REDIS_TOOLS,
  pythonRedis,
  pythonPackage('Celery', 'celery'),
  pythonPackage('RQ', 'rq'),
  sidekiq,
];

export const TEST_TOOLS = [
  ...REDIS_TOOLS,
  ...(process.platform === 'linux' ? [taskset] : []),
  ps,
  openssl,
  pythonRedis,
  chromium,
  promtool,
  supervisord,
  ...systemdAnalyze,
];
