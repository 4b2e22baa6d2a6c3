import { expect, test } from 'vitest';
import { OVERRIDES } from '../../../src/commands/overrides.js';
import { handlerFor } from '../../../src/handlers/local/handlers.js';

test('every command that the proxy runs itself has a handler', () => {
  const names = [...OVERRIDES].filter(
    ([name, { route }]) => route === 'local' && !/^(multi|exec|discard)$/.test(name),
  );
  expect(names.length).toBeGreaterThan(20);
  for (const [name] of names) expect(handlerFor({ name })).toBeTypeOf('function');
});
