import { stripVTControlCharacters } from 'node:util';
import { expect, test } from 'vitest';
import { createLogger } from '../../../src/log/logger.js';

async function capture(level: string, terminal: boolean) {
  const lines: string[] = [];
  return { lines, log: await createLogger(level, terminal, { write: (line) => lines.push(line) }) };
}

test('logs are JSON lines, from the chosen level up', async () => {
  const { lines, log } = await capture('warn', false);
  log.info('quiet');
  log.warn({ bucket: 'a' }, 'no master');
  expect(lines.map((line) => JSON.parse(line))).toMatchObject([{ level: 40, bucket: 'a', msg: 'no master' }]);
});

test('on a terminal each entry is one readable line', async () => {
  const { lines, log } = await capture('info', true);
  log.info({ bucket: 'a' }, 'ready');
  expect(stripVTControlCharacters(lines.join(''))).toMatch(/^\[[\d:.]+\] INFO: ready \{"bucket":"a"\}\n$/);
});

test('credentials and the arguments of a failed command stay out of the log', async () => {
  const { lines, log } = await capture('info', false);
  const credentials = { password: 'hunter2' };
  const err = Object.assign(new Error('WRONGPASS'), { command: { name: 'auth', args: ['hunter2'] } });
  log.error(
    { err, credentials, access: { credentials }, options: { redisAccess: { credentials } } },
    'refused',
  );
  expect(lines.join('')).toContain('WRONGPASS');
  expect(lines.join('')).not.toContain('hunter2');
});
