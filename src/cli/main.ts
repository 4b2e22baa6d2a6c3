#!/usr/bin/env node
import { titleWithoutPasswords } from './process-title.js';

/** How long a proxy that has stopped waits for its log to be read. */
const LOG_FLUSH_MS = 1000;

const args = process.argv.slice(2);
const title = titleWithoutPasswords(args);
if (title !== undefined) process.title = title;

// Write errors are ignored, so that a closed pipe, as in `keyferry --help | head`, cannot cut a shutdown short.
for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {});

// A SIGHUP must not end the proxy while its code loads. No reload is lost, as the settings are read afterwards.
let hasHungUp = false;
let isService = false;
const noteHangup = (): void => {
  hasHungUp = true;
};
process.on('SIGHUP', noteHangup);

// The program is loaded after the title has changed, because until then any user of the machine can read a
// password in the command line.
const { runProgram } = await import('./program.js');
const exitCode = await runProgram(args, {
  environment: process.env,
  stdout: (text) => process.stdout.write(text),
  stderr: (text) => process.stderr.write(text),
  onStart(command) {
    isService = command.isService === true;
    if (isService) return;
    process.off('SIGHUP', noteHangup);
    if (hasHungUp) process.kill(process.pid, 'SIGHUP');
  },
});

// The process exits explicitly once its output is written, because a socket that is still connecting would
// keep it alive.
if (isService) setTimeout(() => process.exit(exitCode), LOG_FLUSH_MS);
process.stdout.write('', () => process.stderr.write('', () => process.exit(exitCode)));
