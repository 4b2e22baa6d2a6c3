import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { EXCEPTIONS } from '../../src/commands/exceptions.js';
import { CommandTable } from '../../src/commands/table.js';
import { RequestFrame } from '../../src/resp/request-frame.js';
import { handlerFor } from '../../src/server/local/handlers.js';
import { Bed, commands } from './helpers.js';

// After a change to the routes, `npx vitest run test/commands/table --update` on Redis 7.0 writes the table again.

const bed = new Bed('single');
const PAGE = fileURLToPath(new URL('../../docs/commands.md', import.meta.url));
const GENERATED = /(?<=<!-- Generated from .* -->\n)[\s\S]*(?=<!-- End of the generated table\. -->)/;

const ROUTES = {
  keyed: 'The bucket of its keys',
  split: 'Split by bucket',
  blocking: 'The bucket of its keys, on a dedicated connection when it blocks',
  everywhere: 'All buckets',
  first: 'The first bucket',
  anywhere: 'Any bucket that is up',
  local: 'The proxy',
};

const leavesOf = (table) =>
  table.commands.flatMap((spec) =>
    (spec.subcommands && spec.arity !== -1 ? [] : [spec]).concat([...(spec.subcommands?.values() ?? [])]),
  );
const titleOf = ({ name }) => name.toUpperCase().replace('|', ' ');

/** The names that each row of a table lists. */
function rowsOf(specs) {
  const rows = new Map(Object.values(ROUTES).map((label) => [label, []]));
  for (const spec of specs.toSorted((a, b) => (a.name < b.name ? -1 : 1))) {
    const label = ROUTES[spec.route] ?? `Refused: ${spec.refusal}`;
    rows.set(label, [...(rows.get(label) ?? []), titleOf(spec)]);
  }
  return rows;
}

test('the table in docs/commands.md matches the code', async () => {
  const redis = await bed.connectPlain();
  const page = readFileSync(PAGE, 'utf8');
  const [current] = GENERATED.exec(page);
  let specs = leavesOf(new CommandTable(await redis.call('COMMAND'))).filter(
    ({ name }) => !name.endsWith('|help'),
  );
  // The page lists the commands of Redis 7.0. A later server has more, which it need not name.
  if (!(await redis.call('INFO', 'server')).includes('redis_version:7.0.')) {
    const listed = new Set(current.split(/, | \| | \|\n/));
    specs = specs.filter((spec) => listed.has(titleOf(spec)));
  }
  const rows = [...rowsOf(specs)].map(([label, names]) => `| ${label} | ${names.join(', ')} |\n`);
  await expect(
    page.replace(GENERATED, () => `\n| where it runs | commands |\n| --- | --- |\n${rows.join('')}\n`),
  ).toMatchFileSnapshot(PAGE);
});

test('every command that the proxy runs itself has a handler', () => {
  const names = [...EXCEPTIONS].filter(
    ([name, { route }]) => route === 'local' && !/^(multi|exec|discard)$/.test(name),
  );
  expect(names.length).toBeGreaterThan(20);
  for (const [name] of names) expect(handlerFor({ name })).toBeTypeOf('function');
});

test('a server that lists no key specifications, tips or subcommands, as Redis 6, gets the same routes', async () => {
  const entries = await (await bed.connectPlain()).call('COMMAND');
  const [full, old] = [
    new CommandTable(entries),
    new CommandTable(entries.map((entry) => entry.slice(0, 7))),
  ];
  const cases =
    commands(`GET a; MSET a 1 b 2; DEL a b; BLPOP a b 0; EVAL s 1 a b; XREAD STREAMS a 0; ZUNIONSTORE d 2 a b; KEYS *
    SCRIPT LOAD s; CONFIG SET a b; CLIENT SETNAME a; MEMORY USAGE a; SORT a STORE d; SHUTDOWN`);
  for (const frame of cases.map(RequestFrame.of)) {
    const way = (table) => [frame.text(0), table.find(frame).route, table.find(frame).keys(frame)];
    expect(way(old)).toEqual(way(full));
  }
});
