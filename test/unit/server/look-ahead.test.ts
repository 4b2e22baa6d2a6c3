import { expect, test } from 'vitest';
import { lastSubscriptionIn } from '../../../src/server/subscription-order/look-ahead.js';
import { range } from '../../support/commands.js';
import { encode } from '../../support/resp.js';

test('the look-ahead finds commands, and not arguments that have their names', () => {
  const finds = (input) => lastSubscriptionIn(Buffer.from(input), 0, input.length) >= 0;
  for (const name of ['subscribe', 'PSUBSCRIBE', 'sUnSubscribe']) {
    for (const pad of range(12)) {
      expect(finds(Buffer.concat([encode(['GET', 'k'.repeat(pad)]), encode([name, 'c'])]))).toBe(true);
    }
    expect(finds(`${name} c\r\n`)).toBe(true);
    expect(finds(`PING\r\n${name}\r\n`)).toBe(true);
    expect(finds(encode(['SET', name, `click to ${name} here`]))).toBe(false);
  }
});
