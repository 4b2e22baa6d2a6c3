/** Follows docs/tutorial.md as a reader would, but on free ports. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { expect, onTestFinished, test } from 'vitest';
import { until } from '../../support/poll.js';

const ROOT = fileURLToPath(new URL('../../../', import.meta.url));
const PAGE = readFileSync(`${ROOT}docs/tutorial.md`, 'utf8');
const PAGE_PORT = '36379';

const blocksOf = (language: string): string[] =>
  [...PAGE.matchAll(new RegExp(`^\`\`\`${language}\\n(.*?)^\`\`\`$`, 'gms'))].map(([, text]) => text);

/** Each line that starts with `$ `, and the output that the page shows below it. */
const STEPS = blocksOf('console').flatMap((block) =>
  block
    .split(/^\$ /m)
    .slice(1)
    .map((text) => {
      const [command, ...output] = text.split('\n');
      return { command, shown: output.join('\n').trim() };
    }),
);

/** Hides what differs from run to run: numbers, memory units, the proxy's host name and the width of columns. */
const shapeOf = (text: string): string =>
  text
    .replace(/^(127\.0\.0\.1:\d+) +\S+/gm, '$1 HOST')
    .replace(/\d+([.,]\d+)*( [kM]B)?/g, 'N')
    .replace(/ +/g, ' ');

/** Runs a program in a process group of its own, as a terminal would, and ends the group with the test. */
function terminal(program: string, args: string[]) {
  const child = spawn(program, args, { cwd: ROOT, detached: true });
  const session = { child, stdout: '', stderr: '', status: once(child, 'close').then(([code]) => code) };
  child.stdout.on('data', (text) => (session.stdout += text));
  child.stderr.on('data', (text) => (session.stderr += text));
  onTestFinished(async () => {
    if (child.exitCode === null && child.signalCode === null) process.kill(-child.pid, 'SIGTERM');
    await session.status;
  });
  return session;
}

/** Returns a function that runs one command line in a lasting shell, and resolves with its standard output. */
function shell() {
  const bash = terminal('bash', ['--norc']);
  // On a terminal, redis-cli formats its replies as --no-raw does.
  bash.child.stdin.write('redis-cli() { command redis-cli --no-raw "$@"; }\n');
  return async (command: string): Promise<string> => {
    bash.stdout = '';
    bash.stderr = '';
    bash.child.stdin.write(`${command}\necho "[status $?]"\n`);
    const [, output, status] = await until(() => /^(.*)\[status (\d+)\]\n$/s.exec(bash.stdout), {
      timeout: 60_000,
      what: command,
    });
    expect(status, `${command}\n${bash.stderr}`).toBe('0');
    return output.trim();
  };
}

test('the commands of the tutorial print what it shows', { timeout: 180_000 }, async () => {
  const freePorts = ['--listen-addr', '127.0.0.1:0', '--http-addr', '127.0.0.1:0'];
  const dev = terminal(process.execPath, ['dist/cli/main.js', 'dev', ...freePorts]);
  await until(() => dev.stdout.includes('Ctrl-C stops'), { timeout: 60_000, what: 'keyferry dev' });
  expect(shapeOf(dev.stdout)).toContain(shapeOf(blocksOf('text')[0]));
  const [, port] = /is ready on 127\.0\.0\.1:(\d+)/.exec(dev.stdout);
  const [, sentinel] = /Sentinels +([\d.:]+)/.exec(dev.stdout);

  // A redis-cli with no port would reach whatever listens on 6379.
  const clientSteps = STEPS.filter(({ command }) => command.includes('redis-cli'));
  expect(clientSteps.length).toBeGreaterThan(5);
  for (const { command } of clientSteps) expect(command).toContain(`redis-cli -p ${PAGE_PORT} `);

  const run = shell();
  const located: string[] = [];
  for (const { command, shown } of STEPS) {
    const output = await run(
      command
        .replace(`-p ${PAGE_PORT}`, `-p ${port}`)
        .replace(/(?<=KEYFERRY_SENTINEL_ADDR=).*/, sentinel)
        .replace(/(?<=^BUCKET=).*/, located[0]),
    );
    if (command.startsWith('keyferry ')) expect(shapeOf(output), command).toBe(shapeOf(shown));
    else expect(output, command).toBe(shown);
    if (command.startsWith('keyferry locate')) located.push(/bucket-\d/.exec(output)[0]);
  }
  expect(new Set(located).size, 'the buckets of the key before and after the drain').toBe(2);

  process.kill(-dev.child.pid, 'SIGINT');
  expect(await dev.status).toBe(0);
});
