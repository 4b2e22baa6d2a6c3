import { existsSync, rmSync } from 'node:fs';
import { delimiter, join, resolve } from 'node:path';
import { fail, onPath, ROOT, runStep } from './shell.mjs';

const VARIABLE = 'KEYFERRY_TEST_SERVERS';
const CACHE = join(ROOT, '.cache/servers');

/** The conda-forge packages to test on. Valkey's package also installs its programs under Redis's names. */
const SERVERS = [
  { name: 'redis-8', spec: 'redis-server>=8,<9' },
  { name: 'valkey-9', spec: 'valkey-server>=9.1,<10' },
];

const hasServer = (folder) => existsSync(join(folder, 'redis-server'));

function install({ name, spec }) {
  const prefix = join(CACHE, name);
  const folder = join(prefix, 'bin');
  if (hasServer(folder)) return folder;
  if (!onPath('micromamba')) {
    fail(`install micromamba to get ${spec}, or list folders that have a redis-server in ${VARIABLE}`);
  }
  const create = ['micromamba', 'create', '--yes', '--quiet', '--prefix', prefix];
  rmSync(prefix, { recursive: true, force: true });
  if (runStep([...create, '--override-channels', '--channel', 'conda-forge', spec]) && hasServer(folder)) {
    return folder;
  }
  // A partial installation is removed, because the next run would take it for a complete one.
  rmSync(prefix, { recursive: true, force: true });
  return fail(`${spec} could not be installed from conda-forge`);
}

/** Returns the folders of the newer servers, each with a `redis-server`. Exits if a server is unavailable. */
export function ensureNewerServers() {
  const named = (process.env[VARIABLE] ?? '').split(delimiter).filter(Boolean);
  if (named.length === 0) return SERVERS.map(install);
  const missing = named.find((folder) => !hasServer(folder));
  if (missing !== undefined) fail(`${VARIABLE} lists ${missing}, which has no redis-server`);
  return named.map((folder) => resolve(folder));
}
