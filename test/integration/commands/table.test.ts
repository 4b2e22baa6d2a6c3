import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { CommandTable } from '../../../src/commands/table.js';
import { RequestFrame } from '../../../src/resp/request-frame.js';
import { commands } from '../../support/commands.js';
import { compareWithRedis } from '../../support/compare.js';
import { sharedDeployment } from '../../support/fixtures.js';

// After a change to the routes, `npx vitest run test/integration/commands/table --update` on Redis 7.0 writes the table
// again.

const deployment = sharedDeployment('single', { proxyPerTest: true });
const { connectPlain } = compareWithRedis(deployment);
const PAGE = fileURLToPath(new URL('../../../docs/reference/commands.md', import.meta.url));
const GENERATED = /(?<=<!-- Generated from .* -->\n)[\s\S]*(?=<!-- End of the generated table\. -->)/;

const ROUTES = {
  keyed: 'The bucket of its keys',
  blocking: 'The same, on a dedicated connection when it blocks',
  split: 'Split by bucket',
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

const linesOf = (names) => names.join(', ').match(/\S.{0,110}(,|$)/g);

/** Returns a Markdown table, padded as the formatter would pad it. */
function markdownTable([head, ...body]) {
  const widths = head.map((_, i) => Math.max(...[head, ...body].map((row) => row[i].length)));
  const rule = widths.map((width) => '-'.repeat(width));
  return [head, rule, ...body]
    .map((row) => `| ${row.map((cell, i) => cell.padEnd(widths[i])).join(' | ')} |\n`)
    .join('');
}

function documentedRoutes(table) {
  const routes = new Map();
  let label = '';
  for (const [, first, names] of table.matchAll(/^\|(.*)\|(.*)\|$/gm)) {
    label = first.trim() || label;
    for (const name of names.split(',')) routes.set(name.trim(), label);
  }
  return routes;
}

test('the table in docs/reference/commands.md matches the code', async () => {
  const redis = await connectPlain();
  const page = readFileSync(PAGE, 'utf8');
  const specs = leavesOf(new CommandTable(await redis.call('COMMAND'))).filter(
    ({ name }) => !name.endsWith('|help'),
  );
  if ((await redis.call('INFO', 'server')).includes('redis_version:7.0.')) {
    const rows = [...rowsOf(specs)].flatMap(([label, names]) =>
      linesOf(names).map((line, i) => [i === 0 ? label : '', line]),
    );
    const table = markdownTable([['where it runs', 'commands'], ...rows]);
    await expect(page.replace(GENERATED, () => `\n${table}\n`)).toMatchFileSnapshot(PAGE);
  }

  // The page lists the commands of Redis 7.0. On another version, those that both have can still be compared.
  const documented = documentedRoutes(GENERATED.exec(page)[0]);
  const common = specs.filter((spec) => documented.has(titleOf(spec)));
  expect(common.length).toBeGreaterThan(200);
  for (const [label, names] of rowsOf(common)) {
    for (const name of names) expect([name, documented.get(name)]).toEqual([name, label]);
  }
});

test('a server that lists no key specifications, tips or subcommands, as Redis 6, gets the same routes', async () => {
  const entries = await (await connectPlain()).call('COMMAND');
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
