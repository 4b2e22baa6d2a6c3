// After a change to a command's help, `npx vitest run test/unit/docs --update` writes the page again.
import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import type { Command } from '../../../src/cli/commands/command.js';
import { SUBCOMMANDS } from '../../../src/cli/commands/index.js';
import { serve } from '../../../src/cli/commands/serve.js';
import { commandLineOf } from '../../../src/cli/help.js';
import { runProgram } from '../../../src/cli/program.js';
import { ADMIN_SETTINGS, SETTING_NAMES } from '../../../src/settings/schema.js';

const PAGE = fileURLToPath(new URL('../../../docs/reference/cli.md', import.meta.url));
const GENERATED = /(?<=<!-- Generated [^\n]* -->\n).*(?=\n<!-- End of the generated part\. -->)/s;
const COMMANDS = [serve, ...SUBCOMMANDS];

const code = (text: string): string => `\`${text.replaceAll('|', '\\|')}\``;
const codeList = (names: readonly string[]): string => names.map(code).join(', ');
const nameOf = (command: Command): string => commandLineOf(command).replace(/ <.*/, '');

/** Marks the flags, commands and variables in a help text as code. */
const markdownOf = (help: string): string =>
  help.replace(/"(keyferry [^"]*)"|--[a-z-]+|KEYFERRY_\w+|\\x\w\w|\S*\*[^\s.]*/g, (all, quoted) =>
    code(quoted ?? all),
  );

function settingsOf({ options }: Command): string {
  const taken = SETTING_NAMES.filter((name) => name in options);
  const others = SETTING_NAMES.filter((name) => !taken.includes(name));
  if (others.length === 0) return 'all';
  if (taken.join() === SETTING_NAMES.filter((name) => ADMIN_SETTINGS.includes(name)).join())
    return "[those of the operator's commands](#settings-of-the-operators-commands)";
  return others.length < taken.length ? `all except ${codeList(others)}` : codeList(taken);
}

function sectionOf(command: Command): string {
  const rows = [
    ...Object.entries(command.positionals ?? {}).map(([name, help]) => [code(`<${name}>`), help]),
    ...Object.entries(command.options)
      .filter(([name, { isSetting }]) => !isSetting && name !== 'config')
      .map(([name, { value, help, defaultValue }]) => [
        code(`--${name} ${value ?? ''}`.trim()),
        defaultValue === undefined ? help : `${help} Default: ${defaultValue}.`,
      ]),
  ].map(([name, help]) => `| ${name} | ${markdownOf(help)} |`);
  return [
    `### ${nameOf(command)}`,
    `\`\`\`text\n${commandLineOf(command)} [options]\n\`\`\``,
    markdownOf(command.description),
    ...(rows.length === 0 ? [] : [['| Argument | Meaning |', '| --- | --- |', ...rows].join('\n')]),
    `Settings: ${settingsOf(command)}.`,
  ].join('\n\n');
}

test('docs/reference/cli.md describes every command and flag as --help does', async () => {
  const overview = COMMANDS.map(
    (command) =>
      `| [${code(nameOf(command))}](#${nameOf(command).replaceAll(' ', '-')}) | ${command.summary} |`,
  );
  const parts = [
    ['| Command | Purpose |', '| --- | --- |', ...overview].join('\n'),
    ...COMMANDS.map(sectionOf),
    "### Settings of the operator's commands",
    `${codeList(ADMIN_SETTINGS)}.`,
  ];
  const page = readFileSync(PAGE, 'utf8');
  expect(page).toMatch(GENERATED);
  await expect(page.replace(GENERATED, () => `\n${parts.join('\n\n')}\n`)).toMatchFileSnapshot(PAGE);
});

test.each(COMMANDS.map((command) => [nameOf(command), command] as const))(
  '%s --help has its usage, and each flag on a line with the name of its value',
  async (name, command) => {
    let help = '';
    const print = (text: string) => (help += text);
    await runProgram([...name.split(' ').slice(1), '--help'], {
      environment: {},
      stdout: print,
      stderr: print,
    });
    const lines = help.split('\n').map((line) => line.replace(/ +\(default: .*\)$/, ''));
    expect(lines[0]).toBe(`Usage: ${commandLineOf(command)} [options]`);
    for (const [flag, { value }] of Object.entries(command.options))
      expect(lines).toContain(`  --${flag} ${value ?? ''}`.trimEnd());
  },
);
