import { readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { fail, log, ROOT, runStep } from './shell.mjs';

const readJson = (path) => JSON.parse(readFileSync(join(ROOT, path), 'utf8'));
const modified = (path) => statSync(join(ROOT, path), { throwIfNoEntry: false })?.mtimeMs ?? 0;

function checkNodeVersion() {
  const wanted = readJson('package.json').engines.node.replace('>=', '');
  if (process.versions.node.localeCompare(wanted, 'en', { numeric: true }) < 0) {
    fail(`Node ${wanted} or later is needed, and this is ${process.versions.node}`);
  }
}

function matchesLockFile() {
  return Object.entries(readJson('package-lock.json').packages).every(([path, locked]) => {
    if (path === '' || locked.optional || locked.devOptional) return true;
    const manifest = join(path, 'package.json');
    return modified(manifest) > 0 && readJson(manifest).version === locked.version;
  });
}

export function ensureDependencies() {
  checkNodeVersion();
  if (matchesLockFile()) return;
  log('installing the npm dependencies');
  // The only install scripts are those of optional native add-ons, which would need a compiler.
  if (!runStep(['npm', 'ci', '--include=dev', '--ignore-scripts', '--no-audit', '--no-fund'])) {
    fail('the npm dependencies could not be installed');
  }
}

function buildIsFresh() {
  const settings = Math.max(modified('tsconfig.json'), modified('package-lock.json'));
  return readdirSync(join(ROOT, 'src'), { recursive: true })
    .filter((path) => path.endsWith('.ts') && !path.endsWith('.d.ts'))
    .every((path) => {
      const built = modified(join('dist', path.replace(/\.ts$/, '.js')));
      return built >= Math.max(settings, modified(join('src', path)));
    });
}

export function ensureBuild() {
  if (buildIsFresh()) return;
  log('building');
  // A failed build must emit nothing, because the next run would take its output for a fresh build.
  if (!runStep(['npm', 'run', '--silent', 'build', '--', '--noEmitOnError'])) fail('the build failed');
}
