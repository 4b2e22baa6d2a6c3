import { delimiter } from 'node:path';
import { fail, log, onPath, runStep, succeeds } from './shell.mjs';

const MANAGERS = [
  {
    name: 'apt-get',
    refresh: ['apt-get', 'update'],
    install: ['env', 'DEBIAN_FRONTEND=noninteractive', 'apt-get', 'install', '-y', '--no-install-recommends'],
  },
  { name: 'dnf', install: ['dnf', 'install', '-y'] },
  { name: 'apk', install: ['apk', 'add', '--no-cache'] },
  { name: 'pacman', install: ['pacman', '-S', '--needed', '--noconfirm'] },
  { name: 'brew', install: ['brew', 'install'], asUser: true },
];

const namesOf = (tools) => tools.map((tool) => tool.name).join(', ');

function install(manager, tools) {
  const packages = [...new Set(tools.map((tool) => tool.packages[manager.name]))];
  const prefix = manager.asUser || process.getuid() === 0 ? [] : ['sudo'];
  const refresh = manager.refresh && [...prefix, ...manager.refresh];
  const command = [...prefix, ...manager.install, ...packages];
  const byHand = [refresh, command].flatMap((words) => (words ? [words.join(' ')] : [])).join(' && ');

  if (prefix.length > 0 && !succeeds(['sudo', '-n', 'true'])) {
    fail(`installing ${namesOf(tools)} needs root. Run this, then try again:\n\n  ${byHand}\n`);
  }
  log(`installing ${namesOf(tools)} with ${manager.name}`);
  // A failed refresh is ignored. One unreachable source fails it, but the packages may come from another
  // source.
  if (refresh) runStep(refresh);
  if (!runStep(command)) fail(`the installation failed. Mend what it reported, then run:\n\n  ${byHand}\n`);
}

/** Installs the `tools` that are missing, or exits with instructions for installing them. */
export function ensureTools(tools) {
  // Debian puts nutcracker in /usr/sbin, which is only on root's PATH.
  process.env.PATH = [process.env.PATH, '/usr/sbin', '/sbin'].join(delimiter);
  const missing = tools.filter((tool) => !tool.isPresent());
  if (missing.length === 0) return;

  const manager = MANAGERS.find(({ name }) => onPath(name));
  const packaged = missing.filter((tool) => manager && tool.packages[manager.name]);
  if (packaged.length > 0) install(manager, packaged);

  const advice = missing
    .filter((tool) => !tool.isPresent())
    .map((tool) => `  ${tool.name}: ${tool.otherwise ?? 'install it and put it on the PATH'}`);
  if (advice.length > 0) fail(`these could not be installed for you:\n${advice.join('\n')}`);
}
