import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { expect, test } from 'vitest';
import { readTextFile } from '../../../../src/settings/text-file.js';
import { findDump } from '../../../../src/tools/import/redis-conf.js';
import { refusal, tempFile } from '../../../support/settings.js';

test.each([
  ['port 7000\n', 'dump.rdb'],
  ['dir /a\ndbfilename x.rdb\n', '/a/x.rdb'],
  ['# dir /no\n  DIR\t/a\r\nDbFileName x.rdb\r\ndirect /no\r\n', '/a/x.rdb'],
  ["dir \"/a b/\\xc3\\xa9\"\ndbfilename 'it\\'s #1.rdb'", "/a b/é/it's #1.rdb"],
  ['dir /é\ndir sub\n', '/é/sub/dump.rdb'],
  ['dir ./data\n', 'data/dump.rdb'],
  [Buffer.from('\ufeffdir /a\n', 'utf16le'), '/a/dump.rdb'],
])('the dump of %j is %s', (text, path) => {
  const conf = tempFile(text);
  expect(findDump(conf, readTextFile)).toEqual({ path: resolve(dirname(conf), path), appendOnly: false });
});

test('included files count at their place, and wildcards match in order of name', () => {
  const conf = tempFile('dbfilename first.rdb\ninclude conf.d/*.conf\ninclude /none/*.conf\ndir /last\n');
  const folder = join(dirname(conf), 'conf.d');
  mkdirSync(folder);
  writeFileSync(join(folder, 'b.conf'), 'dbfilename b.rdb\ndir /b\n');
  writeFileSync(join(folder, 'a.conf'), 'dbfilename a.rdb\nappendonly YES\n');
  writeFileSync(join(folder, 'c.conf.old'), 'dbfilename c.rdb\n');
  expect(findDump(conf, readTextFile)).toEqual({ path: '/last/b.rdb', appendOnly: true });
});

test.each([
  ['\ndir "/a', ':2: unbalanced quotes'],
  ['dir /a b', ':1: dir takes one value'],
  ['include gone.conf', 'gone.conf: no such file'],
  ['include proxy.conf', 'includes itself'],
  [Buffer.from('dir /\xe9', 'latin1'), ':1: the line is not UTF-8'],
  ['REDIS0010', 'give it to --rdb'],
])('%j is refused with the cause', (text, message) => {
  expect(refusal(() => findDump(tempFile(text), readTextFile))).toContain(message);
});
