import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { describe, expect, test } from 'vitest';
import { proxyOptionsFromArgs } from '../../../src/cli/options-from-args.js';
import { SCHEMA, SECTIONS } from '../../../src/settings/schema.js';
import { log, runCli, tempFile } from '../../support/settings.js';

// After a change to the schema, `npx vitest run test/unit/settings --update` writes these files again.

const inRepository = (path: string) => fileURLToPath(new URL(`../../../${path}`, import.meta.url));
const load = (text: string) => proxyOptionsFromArgs(['--config', tempFile(text)], log);

describe.each(['single', 'multi', 'cluster'])('the example for %s mode', (mode) => {
  const example = async () => (await runCli(['--example', '--mode', mode])).stdout;

  test('is the file in config/', async () => {
    await expect(await example()).toMatchFileSnapshot(inRepository(`config/${mode}.conf`));
  });

  test('loads as it is, and means the same with every default uncommented', async () => {
    const text = await example();
    const uncommented = text.replace(/^# (?=[a-z-]+:)/gm, '');
    expect(load(text).sharding.mode).toBe(mode);
    expect(uncommented).toContain('\nmax-clients: 10000\n');
    expect(load(uncommented)).toEqual(load(text));
  });
});

function referenceTables() {
  const tables = SECTIONS.map(({ title, names }) => {
    const rows = names.map((name) => {
      const { type, defaultValue, help, repeatable } = SCHEMA[name];
      const value = type.placeholder.replaceAll('|', ', ') + (repeatable ? ', repeatable' : '');
      return `| \`${name}\` | ${value} | ${defaultValue === undefined ? '' : `\`${defaultValue}\``} | ${help} |`;
    });
    return [
      `### ${title}`,
      '',
      '| Setting | Value | Default | Meaning |',
      '| --- | --- | --- | --- |',
      ...rows,
    ];
  });
  return tables.map((lines) => `\n${lines.join('\n')}\n`).join('');
}

test('the tables in docs/reference/settings.md match the schema', async () => {
  const path = inRepository('docs/reference/settings.md');
  const generated = /(<!-- Generated from .* -->\n)[\s\S]*(\n<!-- End of generated tables\. -->)/;
  const page = readFileSync(path, 'utf8');
  expect(page).toMatch(generated);
  await expect(
    page.replace(generated, (_all, start, end) => start + referenceTables() + end),
  ).toMatchFileSnapshot(path);
});
