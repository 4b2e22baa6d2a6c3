// npm runs this before it packs, when it installs from a git URL, and after an install in a checkout.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { ensureBuild, ensureDependencies } from './setup/project.mjs';
import { log, ROOT } from './setup/shell.mjs';

const hasCompiler = existsSync(join(ROOT, 'node_modules/typescript'));
const { npm_command: command, npm_config_local_prefix: project = '' } = process.env;
const isOwnInstall = ['ci', 'install'].includes(command) && join(project, '/') === ROOT;

if (!hasCompiler && isOwnInstall) {
  log('not building, since the development dependencies were left out');
} else {
  // For `npm install --global` from a git URL, npm installs no dependencies in the clone, and passes
  // `--global` on to nested npm commands.
  process.env.npm_config_global = 'false';
  if (!hasCompiler) ensureDependencies();
  ensureBuild();
}
