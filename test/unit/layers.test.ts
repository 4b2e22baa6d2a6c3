import { readdirSync, readFileSync } from 'node:fs';
import { posix } from 'node:path';
import { fileURLToPath } from 'node:url';
import { describe, expect, test } from 'vitest';

const SOURCE = fileURLToPath(new URL('../../src/', import.meta.url));
const ARCHITECTURE = new URL('../../docs/internals/architecture.md', import.meta.url);

/** The folders of each row of the table under "Folders", from the top. */
const ROWS = readFileSync(ARCHITECTURE, 'utf8')
  .split(/^## /m)
  .find((section) => section.startsWith('Folders'))
  .split('\n')
  .filter((line) => line.startsWith('| `'))
  .map((line) => [...line.split('|')[1].matchAll(/`([\w.-]+)\/?`/g)].map(([, folder]) => folder));

/** Folders that may import fewer than all those below them. */
const ONLY = { settings: ['common'], 'index.ts': ['app', 'settings', 'log', 'common'] };

const folderOf = (file) => file.split('/')[0];
const rowOf = (folder) => ROWS.findIndex((row) => row.includes(folder));

/** The files that a source text imports: statically, dynamically, or for their types alone. */
const importsIn = (file, text) =>
  [...text.matchAll(/(?:from|import)\s*\(?\s*'(\.[^']*)\.js'/g)].map(([, path]) =>
    posix.join(posix.dirname(file), `${path}.ts`),
  );

function mayImport(from, to) {
  if (from === to) return true;
  return rowOf(to) > rowOf(from) && (ONLY[from]?.includes(to) ?? true);
}

const upwardImports = (graph) =>
  [...graph].flatMap(([file, imports]) =>
    imports
      .filter((other) => !mayImport(folderOf(file), folderOf(other)))
      .map((other) => `${file} -> ${other}`),
  );

function cycles(graph) {
  const found: string[] = [];
  const visited = new Set();
  const visit = (file, path) => {
    if (path.includes(file)) found.push([...path.slice(path.indexOf(file)), file].join(' -> '));
    if (visited.has(file)) return;
    visited.add(file);
    for (const other of graph.get(file) ?? []) visit(other, [...path, file]);
  };
  for (const file of graph.keys()) visit(file, []);
  return found;
}

const graphOf = (texts) =>
  new Map(Object.entries(texts).map(([file, text]) => [file, importsIn(file, text)] as const));

describe('the source', () => {
  const files = readdirSync(SOURCE, { recursive: true, encoding: 'utf8' }).filter((file) =>
    file.endsWith('.ts'),
  );
  const graph = graphOf(Object.fromEntries(files.map((file) => [file, readFileSync(SOURCE + file, 'utf8')])));

  test('has the folders that the architecture page lists', () => {
    expect([...new Set(files.map(folderOf))].sort()).toEqual(ROWS.flat().sort());
  });

  test('imports only from folders further down that list', () => {
    expect(upwardImports(graph)).toEqual([]);
  });

  test('has no import cycle', () => {
    expect(cycles(graph)).toEqual([]);
  });
});

describe('these checks', () => {
  test('find a cycle that a type import closes', () => {
    const graph = graphOf({
      'session/a.ts': "import { b } from './parts/b.js';",
      'session/parts/b.ts': "import type {\n  A,\n} from '../a.js';",
    });
    expect(cycles(graph)).toEqual(['session/a.ts -> session/parts/b.ts -> session/a.ts']);
  });

  test.each([
    ['routing/a.ts', 'session/b'],
    ['backend/a.ts', 'commands/b'],
    ['settings/a.ts', 'routing/b'],
  ])('find that %s imports %s', (file, other) => {
    const graph = graphOf({ [file]: `const b = await import('../${other}.js');` });
    expect(upwardImports(graph)).toEqual([`${file} -> ${other}.ts`]);
  });
});
