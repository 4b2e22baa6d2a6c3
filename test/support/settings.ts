import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pino } from 'pino';
import { expect, onTestFinished } from 'vitest';
import { proxyOptionsFromArgs } from '../../src/cli/options-from-args.js';
import { runProgram } from '../../src/cli/program.js';
import { OperatorError } from '../../src/common/errors.js';

export const log = pino({ enabled: false });

/** Writes a file into a folder of its own, which is removed when the test ends. */
export function tempFile(content: string | Buffer, name = 'proxy.conf') {
  const folder = mkdtempSync(join(tmpdir(), 'keyferry-cli-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  writeFileSync(join(folder, name), content);
  return join(folder, name);
}

export function optionsOf(...args: string[]) {
  return proxyOptionsFromArgs(['--single-bucket', 'main', ...args], log);
}

/** The message of the OperatorError that `action` must throw. */
export function refusal(action: () => unknown) {
  try {
    action();
  } catch (error) {
    expect(error).toBeInstanceOf(OperatorError);
    return (error as Error).message;
  }
  return expect.unreachable('it was accepted');
}

/** Runs a command line in this process, which needs no build. `spawnCli` runs one in a process of its own. */
export async function runCli(args: string[], environment = {}) {
  const output = { stdout: '', stderr: '' };
  const status = await runProgram(args, {
    environment,
    stdout: (text) => {
      output.stdout += text;
    },
    stderr: (text) => {
      output.stderr += text;
    },
  });
  return { status, ...output };
}
