import { expect, test } from 'vitest';
import { titleWithoutPasswords } from '../../../src/cli/process-title.js';
import { VERSION } from '../../../src/common/version.js';
import { SETTING_NAMES } from '../../../src/settings/schema.js';
import { runCli, tempFile } from '../../support/settings.js';

test('--version prints the version alone', async () => {
  expect(await runCli(['--version'])).toEqual({ status: 0, stdout: `${VERSION}\n`, stderr: '' });
});

test('--help lists every command and setting, and no password that was given', async () => {
  const { status, stdout } = await runCli(['--help', '--redis-password', 'hunter2'], {
    KEYFERRY_SENTINEL_PASSWORD: 'hunter2',
  });
  expect(status).toBe(0);
  for (const name of SETTING_NAMES) expect(stdout).toContain(`--${name} `);
  expect(stdout).toMatch(/keyferry dev .*keyferry failover <bucket>.*default: 256mb/s);
  expect(stdout).not.toContain('hunter2');
});

test('the help of a subcommand shows only what applies to it', async () => {
  const [dev, failover] = [(await runCli(['dev', '-h'])).stdout, (await runCli(['failover', '-h'])).stdout];
  expect(dev).toContain('default: multi');
  expect(dev).not.toContain('--sentinel-addr');
  expect(failover).toMatch(/--timeout DURATION {2}\(default: 30s\)\n {6}How long.*--sentinel-addr/s);
  expect(failover).not.toContain('--listen-addr');
});

test.each([
  ['--listen-adr :1', 'unknown flag --listen-adr; the nearest is --listen-addr'],
  ['--listen :1', 'unknown flag --listen; the nearest is --listen-addr'],
  ['-mode multi', 'unknown flag -mode; the nearest is --mode'],
  ['dve', 'unknown command "dve"; the nearest is "dev"'],
  ['proxy.conf', 'unexpected argument "proxy.conf"; see --help'],
  ['--config=', '--config: needs a value'],
  ['dev --sentinel-addr a:1', '--sentinel-addr does not apply to this command; see --help'],
  ['dev --mode both', '--mode: bad value "both": expected one of single, multi, cluster'],
  ['failover', 'Not enough non-option arguments: got 0, need at least 1; see --help'],
  ['failover a b', 'unexpected argument "b"; see --help'],
  ['failover --jsn a', 'unknown flag --jsn; the nearest is --json'],
  ['failover --redis-tls a --timeout 0', '--timeout: must be more than 0'],
])('"keyferry %s" fails with one line and no stack trace', async (line, message) => {
  expect(await runCli(line.split(' '))).toEqual({ status: 1, stdout: '', stderr: `keyferry: ${message}\n` });
});

test('failover --json reports a failure as JSON too', async () => {
  const config = tempFile('redis-username: app');
  const { status, stdout } = await runCli(['failover', '--json', '007', '--config', config]);
  expect(status).toBe(1);
  expect(JSON.parse(stdout)).toEqual({
    ok: false,
    bucket: '007',
    error: expect.stringContaining(`${config}:1`),
  });
});

const MISTYPED_PASSWORDS = [
  ['--redis-pasword', 'hunter2'],
  ['--redis-passwrd=hunter2'],
  ['--redis-password hunter2'],
  ['--redis-password:hunter2'],
  ['--redis-passwordhunter2'],
  ['--redis-password', 'my', 'hunter2'],
  ['--redis-password', 'my', '--hunter2'],
  ['--redis-password=', 'hunter2'],
  ['-ahunter2'],
  ['--sentinel-addr', 'redis://:hunter2@host:1'],
  ['--single-bucket', 'a', '--redis-password-file', 'hunter2'],
];

test.each(MISTYPED_PASSWORDS.map((args) => [args]))(
  'the message about %j leaves the password out',
  async (args) => {
    const { status, stdout, stderr } = await runCli(args);
    expect(status).toBe(1);
    expect(stdout + stderr).not.toContain('hunter2');
  },
);

test('the process title stops before the first password, and is left alone without one', () => {
  expect(titleWithoutPasswords(['--mode', 'multi', '--redis-password', 'a'])).toBe(
    'keyferry --mode multi ...',
  );
  expect(titleWithoutPasswords(['failover', 'b', '--sentinel-password=a-file'])).toBe(
    'keyferry failover b ...',
  );
  expect(titleWithoutPasswords(['--redis-password-file', 'a', '--sentinel-password-file=b'])).toBeUndefined();
});

test.each(['two words', '--two-words'])('a mistyped --source-password %s is not shown', async (password) => {
  const { status, stderr } = await runCli(['import', '--source-password', ...password.split(' ')]);
  expect(status).toBe(1);
  expect(stderr).not.toContain('words');
});
