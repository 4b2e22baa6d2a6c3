#!/usr/bin/env node
import { titleWithoutPasswords } from './process-title.js';

/** How long a proxy that has stopped waits for its log to be read. */
const LAST_LINES_MS = 1000;

const args = process.argv.slice(2);
const title = titleWithoutPasswords(args);
if (title !== undefined) process.title = title;

// A reader that has gone, as in `keyferry --help | head`, must not end a shutdown halfway.
for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {});

// Loading takes a moment, in which a request to reload must not end the proxy. It reads its settings afterwards.
let hasHungUp = false;
let isService = false;
const noteHangup = (): void => {
  hasHungUp = true;
};
process.on('SIGHUP', noteHangup);

// Loaded only now, because until the title changes any user of the machine can read a password in it.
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

// A socket that is still connecting would keep the process alive, so exit, but only once the output is out.
if (isService) setTimeout(() => process.exit(exitCode), LAST_LINES_MS);
process.stdout.write('', () => process.stderr.write('', () => process.exit(exitCode)));
