#!/usr/bin/env node
import { titleWithoutPasswords } from './process-title.js';

const args = process.argv.slice(2);
const title = titleWithoutPasswords(args);
if (title !== undefined) process.title = title;

// A reader that has gone, as in `keyferry --help | head`, must not end a shutdown halfway.
for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {});

// Loaded only now, because until the title changes any user of the machine can read a password in it.
const { runProgram } = await import('./program.js');
const exitCode = await runProgram(args, {
  environment: process.env,
  stdout: (text) => process.stdout.write(text),
  stderr: (text) => process.stderr.write(text),
});

// A socket that is still connecting would keep the process alive, so exit, but only once the output is out.
process.stdout.write('', () => process.stderr.write('', () => process.exit(exitCode)));
