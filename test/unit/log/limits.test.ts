import { PassThrough } from 'node:stream';
import { expect, test, vi } from 'vitest';
import { LogOutput } from '../../../src/log/log-output.js';
import { createLogger } from '../../../src/log/logger.js';
import { names } from '../../support/commands.js';
import { until } from '../../support/poll.js';

test('lines are dropped while a megabyte is unread, and counted once the reader has caught up', async () => {
  const stream = new PassThrough();
  const reports = [];
  const output = new LogOutput(stream, (lines) => reports.push(lines));
  for (const _ of names('', 3000)) output.write(`${'x'.repeat(1023)}\n`);
  let bytes = 0;
  stream.on('data', (chunk) => {
    bytes += chunk.length;
  });
  await until(() => reports.length > 0 && stream.readableLength === 0);
  expect(bytes).toBeLessThan(1.1 * 1024 * 1024);
  expect(reports).toEqual([3000 - bytes / 1024]);
});

test('a message is logged a hundred times in ten seconds, and the rest are counted', async () => {
  const lines = [];
  const log = await createLogger('info', false, { write: (line) => lines.push(JSON.parse(line)) });
  vi.useFakeTimers({ toFake: ['setTimeout'] });
  try {
    for (const client of names('', 250)) log.child({}).warn({ client }, 'again');
    log.warn('another');
    vi.advanceTimersByTime(10_000);
    log.warn('again');
  } finally {
    vi.useRealTimers();
  }
  expect(lines.slice(99)).toMatchObject([
    { msg: 'again', client: '99' },
    { msg: 'another' },
    { msg: 'left out repeated lines', repeated: 'again', lines: 150 },
    { msg: 'again' },
  ]);
});
