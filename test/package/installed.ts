/**
 * Installs the package outside the checkout and uses it there: `npm run test:package`. With `-- --git` it comes
 * from the checkout's git URL, at its last commit, and not from `npm pack`.
 */
import assert from 'node:assert/strict';
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readdirSync, writeFileSync } from 'node:fs';
import { get } from 'node:http';
import { join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { formatAddress } from '../../src/common/address.js';
import { makeTempFolder } from '../../src/tools/dev/folder.js';
import { TestClient } from '../support/client.js';
import { Deployment } from '../support/deployment.js';
import { until } from '../support/poll.js';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));
const folder = makeTempFolder();
const inside = (...parts) => join(folder.path, ...parts);
// The variables that `npm run` sets would point the install back at the checkout.
const env = Object.fromEntries(
  Object.entries(process.env).filter(([name]) => !/^npm_(package|config_local_prefix)/.test(name)),
);

function run(program, args, cwd = folder.path) {
  execFileSync(program, args, { cwd, env, stdio: ['ignore', 2, 2], timeout: 300_000 });
}

function source() {
  if (process.argv.includes('--git')) {
    return `git+${pathToFileURL(ROOT.slice(0, -1))}#${execFileSync('git', ['rev-parse', 'HEAD'], { cwd: ROOT })}`.trim();
  }
  run('npm', ['pack', '--silent', '--pack-destination', folder.path], ROOT);
  return inside(readdirSync(folder.path).find((name) => name.endsWith('.tgz')));
}

async function serves(args) {
  const [path, socketPath] = [inside('proxy.sock'), inside('http.sock')];
  const child = spawn(
    inside('node_modules/.bin/keyferry'),
    [...args, '--listen-addr', path, '--http-addr', socketPath],
    { cwd: folder.path, env, stdio: ['ignore', 'pipe', 'inherit'] },
  );
  const exited = once(child, 'exit');
  let output = '';
  child.stdout.on('data', (text) => (output += text));
  try {
    await until(() => /"ready"|is ready/.test(output), {
      timeout: 60_000,
      what: `keyferry ${args[0]} to be ready`,
    });
    const client = await TestClient.connect({ path });
    assert.deepEqual(
      await client.pipeline([
        ['SET', 'k', 'v'],
        ['GET', 'k'],
      ]),
      ['OK', 'v'],
    );
    client.close();
    const [page] = await once(get({ socketPath, path: '/', agent: false }), 'response');
    assert.equal(page.resume().statusCode, 200);
  } finally {
    child.kill('SIGTERM');
  }
  assert.deepEqual(await exited, [0, null]);
}

/**
 * Runs a program that uses the package. The program must compile with no other types installed, and must exit by itself
 * once the proxy has stopped.
 */
function runConsumer(sentinel) {
  writeFileSync(
    inside('consumer.ts'),
    `import { type Keyferry, type KeyferrySettings, start } from 'keyferry';
// @ts-expect-error
export const badValue: KeyferrySettings = { mode: 'many' };
// @ts-expect-error
export const badName: KeyferrySettings = { 'cache-sise': 1 };
const proxy: Keyferry = await start(
  { mode: 'multi', 'listen-addr': '127.0.0.1:0', 'sentinel-addr': ['${sentinel}'], 'cache-size': 10, 'redis-tls': false },
  { signal: AbortSignal.timeout(30_000) },
);
if (!('port' in proxy.address) || proxy.address.port === 0) throw new Error('no port');
await proxy.stop();
`,
  );
  const compilerOptions = {
    strict: true,
    exactOptionalPropertyTypes: true,
    module: 'NodeNext',
    target: 'ES2022',
    types: [],
  };
  writeFileSync(inside('tsconfig.json'), JSON.stringify({ compilerOptions, files: ['consumer.ts'] }));
  run(join(ROOT, 'node_modules/.bin/tsc'), ['-p', '.']);
  run(process.execPath, ['consumer.js']);
}

let deployment: Deployment | undefined;
try {
  const from = source();
  writeFileSync(inside('package.json'), '{ "private": true, "type": "module" }');
  // No dependency may ask for a newer Node. package.json names light-my-request only to ensure that.
  run('npm', ['install', '--engine-strict', '--no-audit', '--no-fund', '--prefer-offline', from]);
  for (const file of ['LICENSE', 'config/multi.conf', 'deploy/systemd/keyferry.service'])
    assert(existsSync(inside('node_modules/keyferry', file)), `the package lacks ${file}`);

  await serves(['dev']);
  deployment = await Deployment.start('multi');
  await serves(deployment.flags);
  runConsumer(formatAddress(deployment.sentinels[0].address));
  console.log(`The package from ${from} works.`);
} finally {
  await deployment?.stop();
  await folder.remove();
}
