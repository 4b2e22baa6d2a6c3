import { dirname, join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { OperatorError } from '../../../src/common/errors.js';
import { parseConfig, readConfigFile } from '../../../src/settings/config-file.js';
import { SETTING_NAMES } from '../../../src/settings/schema.js';
import { Settings } from '../../../src/settings/settings.js';
import { decodeText } from '../../../src/settings/text-file.js';
import { optionsOf, refusal, tempFile } from '../../support/settings.js';

const pairs = (text: string) => parseConfig(text, 'p.conf').map((entry) => [entry.name, entry.text]);
const errorFor = (text: string) => refusal(() => new Settings([parseConfig(text, 'p.conf')]));

const ENCODINGS = {
  'UTF-8': (text: string) => Buffer.from(text),
  'UTF-8 with a BOM': (text: string) => Buffer.from(`\ufeff${text}`),
  'UTF-16LE': (text: string) => Buffer.from(text, 'utf16le'),
  'UTF-16LE with a BOM': (text: string) => Buffer.from(`\ufeff${text}`, 'utf16le'),
  'UTF-16BE': (text: string) => Buffer.from(text, 'utf16le').swap16(),
  'UTF-16BE with a BOM': (text: string) => Buffer.from(`\ufeff${text}`, 'utf16le').swap16(),
};

describe('a line', () => {
  test.each([
    ['mode: multi', 'mode', 'multi'],
    ['---\nmode: multi', 'mode', 'multi'],
    ['mode:multi', 'mode', 'multi'],
    ['\t mode \t:\u00a0 multi  ', 'mode', 'multi'],
    ['mode :multi', 'mode', 'multi'],
    ['MODE multi', 'mode', 'multi'],
    ['mode=multi', 'mode', 'multi'],
    ['mode = multi', 'mode', 'multi'],
    ['mode: multi # or single', 'mode', 'multi'],
    ['mode: "multi"  # or "single"', 'mode', 'multi'],
    ['mode: “multi”', 'mode', 'multi'],
    ['listen-addr 127.0.0.1:1', 'listen-addr', '127.0.0.1:1'],
    ['listen-addr :1', 'listen-addr', ':1'],
    ['listen-addr: :1', 'listen-addr', ':1'],
    ['listen-addr : :1', 'listen-addr', ':1'],
    ['listen-addr::1', 'listen-addr', ':1'],
    ['listen-addr :127.0.0.1:1', 'listen-addr', '127.0.0.1:1'],
    ['listen-addr [::1]:1', 'listen-addr', '[::1]:1'],
    ['sentinel-addr [::1]:1', 'sentinel-addr', '[::1]:1'],
    ['cache-size :1', 'cache-size', '1'],
    ['locator-prefix loc:', 'locator-prefix', 'loc:'],
    ['single-bucket: # to be filled in', 'single-bucket', ''],
    ['redis-password: #a#b=', 'redis-password', '#a#b='],
    ['redis-password =a', 'redis-password', '=a'],
    ['redis-password " a # \\n\'b "', 'redis-password', " a # \\n'b "],
  ])('%j gives %s the value %j', (line, name, value) => {
    expect(pairs(line)).toEqual([[name, value]]);
  });
});

describe('a mistake is reported with its file and line', () => {
  test.each([
    ['# top\r\n\r\nlisten-adr: :1', 'p.conf:3: unknown setting "listen-adr"; the nearest is "listen-addr"'],
    ['cache_size 1', 'p.conf:1: unknown setting "cache_size"; the nearest is "cache-size"'],
    ['constructor: 1', 'p.conf:1: unknown setting "constructor"'],
    ['\nlog-level: inof', 'p.conf:2: log-level: bad value "inof": expected one of debug, info'],
    ['cache-size:', 'p.conf:1: cache-size: needs a value'],
    ['mode: multi\nmode: single', 'p.conf:2: mode: takes one value, and line 1 already gives it'],
    ['mode: "multi', 'p.conf:1: mode: the value starts with a quote but does not end with one'],
    ['bucket-name: my bucket', 'p.conf:1: bucket-name: bad value "my bucket": expected one name'],
    ['[general]', 'p.conf:1: expected "name: value"'],
    ['bucket-name: [a, b]', 'p.conf:1: bucket-name: a list has no brackets'],
    ['bucket-name: "a", "b"', 'p.conf:1: bucket-name: give each quoted value a line of its own'],
    ['redis-password: a #b', 'p.conf:1: redis-password: put the password in quotes'],
  ])('%j', (text, message) => {
    expect(errorFor(text)).toContain(message);
  });
});

test.each([
  'redis-pasword: hunter2',
  'redis-pasword=hunter2',
  'redis-passwordhunter2 x',
  'redis-password"hunter2" x',
  'redis-password: "hunter2',
  'redis-password: hunter2 # note',
  'redis-password:\nhunter2',
  'redis-password: hunter2\nredis-password: hunter2',
  'mode: multi redis-password: hunter2',
  'sentinel-addr: redis://user:hunter2,x@host:1',
])('the message about %j leaves the password out', (text) => {
  expect(errorFor(text)).not.toContain('hunter2');
});

test.each(Object.entries(ENCODINGS))('a file in %s keeps its non-ASCII values', (_name, encode) => {
  const path = tempFile(encode('redis-password: pässwörd一🔑\r\n'));
  expect(optionsOf('--config', path).redisAccess.credentials?.password).toBe('pässwörd一🔑');
});

test('a legacy code page is harmless in a comment, and refused in a value', () => {
  const path = tempFile(Buffer.from('# café\nredis-password: café\n', 'latin1'));
  expect(refusal(() => readConfigFile(path))).toBe(
    `${path}:2: this line is not UTF-8 or UTF-16 text; save the file as UTF-8`,
  );
});

test('a file that cannot be read is named, with the reason', () => {
  const large = tempFile(Buffer.alloc(5 * 1024 * 1024, '#'));
  expect(refusal(() => readConfigFile(large))).toContain('larger than 4mb');
  expect(refusal(() => readConfigFile(`${large}.gone`))).toBe(
    `cannot read the config file ${large}.gone: no such file or directory`,
  );
});

test('a relative path starts at the folder of the file', () => {
  const path = tempFile('listen-addr: proxy.sock');
  expect(optionsOf('--config', path).listen).toEqual({ path: join(dirname(path), 'proxy.sock') });
});

describe('for generated files', () => {
  const RUNS = { seed: 20_190, numRuns: 500 };
  const spaces = fc.constantFrom('', ' ', '\t', '  \t');
  const separator = fc.constantFrom(':', ': ', ' : ', ' ', '\t', '=', ' = ');
  const text = (characters: string) => fc.string({ unit: fc.constantFrom(...characters), maxLength: 12 });
  const bare = text('ab1:=#\\/é一🔑').map((rest) => ({ value: `x${rest}`, quote: '' }));
  const quoted = fc.record({ value: text('ab1:=#\\ \té一🔑'), quote: fc.constantFrom('"', "'") });
  const line = fc.record({
    name: fc.constantFrom(...SETTING_NAMES),
    written: fc.oneof(bare, quoted),
    before: fc.constantFrom('', '\n', '# mode: "x\n'),
    indent: spaces,
    separator,
    trailing: spaces,
  });

  test('layout, line ends and encoding never change what is read', () => {
    const files = fc.record({
      lines: fc.uniqueArray(line, { selector: ({ name }) => name, maxLength: 8 }),
      end: fc.constantFrom('', '\n'),
      newline: fc.constantFrom('\n', '\r\n', '\r'),
      encode: fc.constantFrom(...Object.values(ENCODINGS)),
    });
    const readsTheSame = fc.property(files, ({ lines, end, newline, encode }) => {
      const body = lines.map(
        ({ name, written: { value, quote }, before, indent, separator, trailing }) =>
          before + indent + name + separator + quote + value + quote + trailing,
      );
      const bytes = encode((body.join('\n') + end).replaceAll('\n', newline));
      expect(pairs(decodeText(bytes))).toEqual(lines.map(({ name, written }) => [name, written.value]));
    });
    fc.assert(readsTheSame, RUNS);
  });

  test('any bytes after a name are either read or refused with a line number', () => {
    const neverCrashes = fc.property(
      fc.constantFrom(...SETTING_NAMES),
      separator,
      fc.uint8Array(),
      (name, between, bytes) => {
        try {
          new Settings([
            parseConfig(decodeText(Buffer.concat([Buffer.from(name + between), bytes])), 'p.conf'),
          ]);
          return true;
        } catch (error) {
          return error instanceof OperatorError && /^p\.conf:\d+: /.test(error.message);
        }
      },
    );
    expect(fc.check(neverCrashes, RUNS).counterexample).toBeNull();
  });
});
