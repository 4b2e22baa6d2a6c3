import { formatAddress } from '../../common/address.js';
import { messageOf, OperatorError } from '../../common/errors.js';
import { connectionOptions } from '../../settings/connection-options.js';
import { CONNECTION_SETTINGS } from '../../settings/schema.js';
import { parseValue } from '../../settings/settings.js';
import { name } from '../../settings/value-types.js';
import { flagText, settingOptions } from '../flags.js';
import { loadSettings } from '../load-settings.js';
import { INFERRED_MODE, modeOf, timeoutOf } from './admin.js';
import type { Command } from './command.js';

const DEFAULT_TIMEOUT = '30s';

export const failover: Command = {
  usage: 'failover <bucket>',
  summary: "Promote a bucket's replica without losing a write",
  description:
    'Makes a replica the master of a bucket, or of the locator, without losing a write. It pauses writes on the master, waits for the replicas to catch up, and then has Sentinel switch. If the replicas do not catch up in time, nothing is changed.',
  positionals: { bucket: 'The name under which Sentinel knows the master.' },
  options: {
    timeout: {
      value: 'DURATION',
      help: 'How long to try before giving up.',
      defaultValue: DEFAULT_TIMEOUT,
    },
    json: {
      help: 'Print the outcome as JSON, and the steps on standard error.',
    },
    ...settingOptions([...CONNECTION_SETTINGS, 'mode', 'redis-addr'], { mode: INFERRED_MODE }),
  },

  async run(flags, { environment, stdout, stderr }) {
    const bucket = parseValue(name, flagText(flags, 'bucket') ?? '', { origin: 'bucket' });
    try {
      const timeoutMs = timeoutOf(flags, DEFAULT_TIMEOUT);
      const settings = loadSettings(flags, environment);
      if (modeOf(settings) === 'cluster') {
        throw new OperatorError(
          'this command has no meaning in cluster mode; send CLUSTER FAILOVER to the replica, which loses no write',
        );
      }
      const connection = connectionOptions(settings);
      const report = (step: string): void => (flags.json ? stderr : stdout)(`${step}\n`);

      const { plannedFailover } = await import('../../tools/planned-failover.js');
      const outcome = await plannedFailover({ bucket, ...connection, timeoutMs, report });

      const [from, to] = [formatAddress(outcome.from), formatAddress(outcome.to)];
      const pausedMs = Math.round(outcome.pausedMs);
      stdout(
        flags.json
          ? `${JSON.stringify({ ok: true, bucket, from, to, pausedMs })}\n`
          : `The master of ${bucket} is now ${to}, in place of ${from}. Writes paused for ${pausedMs} ms.\n`,
      );
    } catch (error) {
      if (flags.json) stdout(`${JSON.stringify({ ok: false, bucket, error: messageOf(error) })}\n`);
      throw error;
    }
  },
};
