/** Runs real applications through one proxy on fresh servers. Flags of the proxy are passed on to it. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { runOnExit } from '../../src/tools/dev/exit-cleanup.js';
import { makeTempFolder } from '../../src/tools/dev/folder.js';
import { Deployment } from '../support/deployment.js';

const TIMEOUT_MS = 40_000;
const SHOWN_LINES = 40;

/**
 * Each program starts its own workers, checks the results, and prints `passed: VERSION`. Each job adds
 * its number to the file RUNS_FILE, so that the count of runs does not depend on the proxy.
 */
const APPS = {
  bullmq: { command: [process.execPath, 'bullmq-app.mjs'], jobs: 60 },
  sidekiq: { command: ['/usr/bin/ruby', 'sidekiq_app.rb'], jobs: 60 },
  celery: { command: ['/usr/bin/python3', 'celery_app.py'], jobs: 120 },
  rq: { command: ['/usr/bin/python3', 'rq_app.py'], jobs: 24 },
  keyv: { command: [process.execPath, 'keyv-app.mjs'], jobs: 0 },
};

const flags = process.argv.slice(2);

/** Removes `--name VALUE` or `--name=VALUE` from the flags, and returns the value. */
function takeFlag(name: string): string | undefined {
  const at = flags.findIndex((flag) => flag === name || flag.startsWith(`${name}=`));
  if (at < 0) return undefined;
  return flags[at] === name ? flags.splice(at, 2)[1] : flags.splice(at, 1)[0].slice(name.length + 1);
}

const lastLines = (lines: string[]): string => lines.slice(-SHOWN_LINES).join('\n');

/** Runs one application and returns its version. Throws if the application fails. */
async function run({ command: [program, ...args], jobs }, port: number, runsFile: string): Promise<string> {
  writeFileSync(runsFile, '');
  const child = spawn(program, args, {
    cwd: fileURLToPath(new URL('.', import.meta.url)),
    // Variables such as CELERY_BROKER_URL would send the applications to another server.
    env: {
      PATH: process.env.PATH,
      HOME: process.env.HOME,
      LANG: 'C.UTF-8',
      PYTHONDONTWRITEBYTECODE: '1',
      REDIS_URL: `redis://127.0.0.1:${port}`,
      RUNS_FILE: runsFile,
      JOBS: String(jobs),
    },
    // The application gets a process group of its own, so that its workers can be killed with it.
    detached: true,
    stdio: ['ignore', 'pipe', 'pipe'],
  });
  await once(child, 'spawn');
  const cancelCleanup = runOnExit(['/bin/sh', '-c', `kill -s KILL -- -${child.pid}`]);
  const output: string[] = [];
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (chunk) => output.push(String(chunk)));
  const closed = once(child, 'close');
  const timer = setTimeout(() => child.kill('SIGKILL'), TIMEOUT_MS);
  const [code] = await once(child, 'exit');
  clearTimeout(timer);
  try {
    process.kill(-child.pid, 'SIGKILL');
  } catch {
    // The application has left no worker behind.
  }
  cancelCleanup();
  await closed;

  const text = output.join('');
  const version = /^passed: (.*)$/m.exec(text)?.[1];
  if (code !== 0 || version === undefined) {
    const ending = child.killed ? `it did not end in ${TIMEOUT_MS} ms` : `its exit code was ${code}`;
    throw new Error(`${ending}\n${lastLines(text.split('\n'))}`);
  }
  const runs = readFileSync(runsFile, 'utf8').split('\n').slice(0, -1).map(Number);
  runs.sort((a, b) => a - b);
  if (runs.length !== jobs || runs.some((n, i) => n !== i))
    throw new Error(`each of ${jobs} jobs should have run once, but these ran: ${runs.join(' ')}`);
  return version;
}

const names = takeFlag('--only')?.split(',') ?? Object.keys(APPS);
const mode = takeFlag('--mode') ?? 'multi';
if (!names.every((name) => Object.hasOwn(APPS, name)) || !['single', 'multi', 'cluster'].includes(mode)) {
  console.error(`--only takes some of ${Object.keys(APPS).join(',')}, and --mode single, multi or cluster`);
  process.exit(2);
}

const deployment = await Deployment.start(mode);
const folder = makeTempFolder();
try {
  const proxy = await deployment.proxyProcess(flags);
  for (const name of names) {
    const startedAt = performance.now();
    try {
      const version = await run(APPS[name], proxy.address.port, join(folder.path, name));
      console.log(`ok      ${version} (${((performance.now() - startedAt) / 1000).toFixed(1)} s)`);
    } catch (problem) {
      console.log(`FAILED  ${name}: ${problem.message}`);
      process.exitCode = 1;
    }
  }
  if (process.exitCode)
    console.log(`The proxy's log:\n${lastLines(proxy.logs.map((line) => JSON.stringify(line)))}`);
} finally {
  await deployment.stop();
  await folder.remove();
}
