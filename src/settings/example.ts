import { type Mode, SCHEMA, SECTIONS, type Setting, type SettingName } from './schema.js';

const WIDTH = 100;

/** Returns the settings that nearly every installation changes. The example has the rest commented out. */
function activeValues(mode: Mode): Partial<Record<SettingName, readonly (string | undefined)[]>> {
  return {
    mode: [mode],
    'listen-addr': [SCHEMA['listen-addr'].defaultValue],
    ...(mode === 'cluster' ? {} : { 'sentinel-addr': [SCHEMA['sentinel-addr'].defaultValue] }),
    'redis-addr': ['127.0.0.1:7000', '127.0.0.1:7001', '127.0.0.1:7002'],
    'single-bucket': ['mymaster'],
    'bucket-name': ['bucket-1', 'bucket-2', 'bucket-3'],
    'locator-master-name': [SCHEMA['locator-master-name'].defaultValue],
  };
}

export function exampleConfig(mode: Mode): string {
  const active = activeValues(mode);
  const lines = [
    `# keyferry in ${mode} mode. Start it with: keyferry --config FILE`,
    '#',
    ...comment(
      'One setting a line. A setting that is commented out shows its default. Flags and KEYFERRY_* variables override this file. Relative paths start at the folder of this file.',
    ),
  ];
  for (const section of SECTIONS) {
    if (section.mode !== undefined && section.mode !== mode) continue;
    lines.push('', `### ${section.title}`);
    for (const name of section.names) {
      const { help, repeatable, defaultValue }: Setting = SCHEMA[name];
      lines.push(
        '',
        ...comment(repeatable ? `${help} Repeat the line for each one.` : help),
        ...(active[name]?.map((value) => `${name}: ${value}`) ?? [
          `# ${name}: ${defaultValue ?? ''}`.trimEnd(),
        ]),
      );
    }
  }
  return `${lines.join('\n')}\n`;
}

function comment(text: string): string[] {
  const lines = text.match(new RegExp(`\\S.{0,${WIDTH - 3}}(?=\\s|$)`, 'g')) ?? [];
  return lines.map((line) => `# ${line}`);
}
