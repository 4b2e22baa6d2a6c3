import { localOptions, shardingOptions } from '../../settings/proxy-options.js';
import { SETTING_NAMES } from '../../settings/schema.js';
import type { Settings } from '../../settings/settings.js';
import type { Report } from '../../tools/check/check.js';
import type { Finding, Severity } from '../../tools/check/finding.js';
import { settingOptions } from '../flags.js';
import { adminCommand, modeOf, timeoutOf } from './admin.js';
import type { Command } from './command.js';

const DEFAULT_TIMEOUT = '2s';
/** The rank of the config file among the sources. */
const FROM_FILE = 0;

const counted = (count: number, noun: string): string => `${count} ${noun}${count === 1 ? '' : 's'}`;
/** Replaces control characters, so that names and messages from the servers cannot control the terminal. */
const printable = (text: string): string => text.replace(/\p{Cc}/gu, ' ');

function describe({ severity, code, subject, problem, mend }: Finding): string {
  return `${severity} [${code}] ${printable(`${subject}: ${problem}`)}\n  ${printable(mend)}\n`;
}

/**
 * Reports a config file that needs a mode and has none. The operator's commands infer the mode, but a proxy
 * that reads the same file does not.
 */
function unnamedMode(settings: Settings): Finding[] {
  const mode = modeOf(settings);
  const hasFile = SETTING_NAMES.some((name) => settings.rank(name) === FROM_FILE);
  if (!hasFile || mode === settings.get('mode')) return [];
  const problem = 'is not set, so the proxy would take it as single, and not start without single-bucket';
  return [
    {
      severity: 'error',
      code: 'no-mode',
      subject: 'mode',
      problem,
      mend: `Add "mode: ${mode}", or single-bucket.`,
    },
  ];
}

export const check: Command = adminCommand({
  usage: 'check',
  summary: 'Test the settings and the servers, and say what to fix',
  description:
    "Tests the settings against every Sentinel and Redis server, and prints each problem with its remedy. It changes nothing, and needs no running proxy. Run it on a proxy's machine, with that proxy's settings. It exits with status 1 if it finds an error.",
  options: {
    strict: { help: 'Exit with status 1 on a warning too, and not only on an error.' },
    timeout: {
      value: 'DURATION',
      help: 'How long one server may take to answer before it counts as unreachable.',
      defaultValue: DEFAULT_TIMEOUT,
    },
    ...settingOptions(SETTING_NAMES),
  },

  async run({ flags, settings, admin }) {
    const timeoutMs = timeoutOf(flags, DEFAULT_TIMEOUT);
    const sharding = shardingOptions(settings, modeOf(settings));
    const options = { ...localOptions(settings, admin.log), ...admin, sharding, timeoutMs };
    const { answered, findings: found }: Report = await (await import('../../tools/check/check.js')).runCheck(
      options,
    );

    const findings = [...unnamedMode(settings), ...found];
    const count = (severity: Severity): number => findings.filter((one) => one.severity === severity).length;
    const [errors, warnings] = [count('error'), count('warning')];
    const tally = `${counted(errors, 'error')} and ${counted(warnings, 'warning')}`;
    const sentinels = sharding.mode === 'cluster' ? '' : `${counted(answered.sentinels, 'Sentinel')} and `;
    const summary = `${sentinels}${counted(answered.servers, 'Redis server')} answered: ${tally}.`;
    return {
      result: { mode: sharding.mode, answered, errors, warnings, findings },
      text: [...findings.map(describe), summary].join('\n'),
      failure: errors > 0 || (flags.strict && warnings > 0) ? `the check found ${tally}` : undefined,
    };
  },
});
