/** The flags and the output handling that the operator's commands share. */
import { pino } from 'pino';
import type { AdminOptions } from '../../admin/connect.js';
import type { JobOptions } from '../../admin/job.js';
import { messageOf, OperatorError } from '../../common/errors.js';
import type { Deployment } from '../../moves/deployment.js';
import { connectionOptions } from '../../settings/connection-options.js';
import { multiMode } from '../../settings/proxy-options.js';
import { ADMIN_SETTINGS, type Mode } from '../../settings/schema.js';
import { parseValue, type Settings } from '../../settings/settings.js';
import { count, duration } from '../../settings/value-types.js';
import { type FlagOptions, type Flags, flagText, settingOptions } from '../flags.js';
import { loadSettings } from '../load-settings.js';
import { ProgressDisplay } from '../progress.js';
import type { Command } from './command.js';

export const JSON_FLAG: FlagOptions = {
  json: { help: 'Print the outcome as JSON.' },
};

export const DRY_RUN_FLAG: FlagOptions = {
  'dry-run': { help: 'Say what would be done, and change nothing.' },
};

/** The flags of a command that may run for a long time. */
export const JOB_FLAGS: FlagOptions = {
  ...DRY_RUN_FLAG,
  rate: { value: 'COUNT', help: 'Handle at most this many keys a second.', defaultValue: 'no limit' },
};

/** The flags of a job that writes keys to buckets. */
export const COPY_FLAGS: FlagOptions = {
  ...JOB_FLAGS,
  'allow-eviction': {
    help: 'Continue even if a bucket must evict keys to make room. Use this only for caches.',
  },
};

/** The flag of a job that moves keys, or removes their locations. */
export const SCRIPT_KEYS_FLAG: FlagOptions = {
  'ignore-script-keys': {
    help: 'Continue even if that separates a script from keys that it uses without declaring them.',
  },
};

export interface Outcome {
  /** The object that --json prints. */
  readonly result: object;
  readonly text: string;
  /** Why the command counts as failed, although it has a result. */
  readonly failure?: string | undefined;
}

export interface AdminContext {
  readonly flags: Flags;
  readonly settings: Settings;
  readonly admin: AdminOptions;
  /**
   * Returns the options for a command with JOB_FLAGS. After this call, SIGINT or SIGTERM stops the job
   * between two batches.
   */
  job(): JobOptions;
  /** Connects to the locator and runs `work`. Throws in single mode. */
  withDeployment<T>(work: (deployment: Deployment) => Promise<T>): Promise<T>;
}

export interface AdminCommand extends Omit<Command, 'run' | 'options'> {
  readonly options?: FlagOptions;
  /** For a command that has no meaning in cluster mode, the advice on what to do instead. */
  readonly inCluster?: string;
  run(context: AdminContext): Promise<Outcome>;
}

/** How --help describes what `modeOf` does. */
export const INFERRED_MODE = 'inferred from the other settings';

/** Returns the mode, which is inferred from the other settings if it is not given. */
export function modeOf(settings: Settings): Mode {
  if (settings.isGiven('mode')) return settings.get('mode');
  if (settings.isGiven('redis-addr')) return 'cluster';
  return settings.isGiven('single-bucket') ? 'single' : 'multi';
}

/** Returns the value of --timeout in milliseconds. */
export function timeoutOf(flags: Flags, defaultValue: string): number {
  const ms = parseValue(duration, flagText(flags, 'timeout') ?? defaultValue, { origin: '--timeout' });
  if (ms === 0) throw new OperatorError('--timeout: must be more than 0');
  return ms;
}

function stopSignal(): AbortSignal {
  const stop = new AbortController();
  // Each handler runs only once, so that a second signal ends the process. The proxies then clean up.
  for (const signal of ['SIGINT', 'SIGTERM'] as const) process.once(signal, () => stop.abort());
  return stop.signal;
}

function contextOf(
  flags: Flags,
  settings: Settings,
  display: ProgressDisplay,
  stderr: (text: string) => void,
): AdminContext {
  const write = (line: string): void => {
    const { msg, level: _level, ...fields } = JSON.parse(line);
    display.clear();
    stderr(`${msg} ${JSON.stringify(fields)}\n`);
  };
  const log = pino({ level: 'warn', base: null, timestamp: false }, { write });
  const admin = { ...connectionOptions(settings), failoverWaitMs: settings.get('failover-wait'), log };
  const rate = flagText(flags, 'rate');
  const jobOptions = {
    dryRun: flags['dry-run'] === true,
    allowEviction: flags['allow-eviction'] === true,
    ignoreScriptKeys: flags['ignore-script-keys'] === true,
    rate: rate === undefined ? undefined : parseValue(count(1, 2 ** 31 - 1), rate, { origin: '--rate' }),
    onProgress: display.show.bind(display),
  };
  return {
    flags,
    settings,
    admin,
    job: () => ({ ...jobOptions, signal: stopSignal() }),
    async withDeployment(work) {
      if (modeOf(settings) === 'single')
        throw new OperatorError(
          'in single mode every key is in the one bucket; this command is for --mode multi',
        );
      return (await import('../../admin/connect.js')).withDeployment(admin, multiMode(settings), work);
    },
  };
}

export function adminCommand(command: AdminCommand): Command {
  return {
    ...command,
    options: { ...command.options, ...JSON_FLAG, ...settingOptions(ADMIN_SETTINGS, { mode: INFERRED_MODE }) },
    async run(flags, { environment, stdout, stderr }) {
      const display = new ProgressDisplay(stderr);
      let outcome: Outcome;
      try {
        const settings = loadSettings(flags, environment);
        if (command.inCluster !== undefined && modeOf(settings) === 'cluster') {
          throw new OperatorError(`this command has no meaning in cluster mode; ${command.inCluster}`);
        }
        outcome = await command.run(contextOf(flags, settings, display, stderr));
      } catch (error) {
        if (flags.json) stdout(`${JSON.stringify({ ok: false, error: messageOf(error) })}\n`);
        throw error;
      } finally {
        display.clear();
      }
      const { result, text, failure } = outcome;
      const dryRun = flags['dry-run'] === true || undefined;
      if (flags.json)
        stdout(`${JSON.stringify({ ok: failure === undefined, error: failure, dryRun, ...result })}\n`);
      else stdout(`${dryRun ? 'Dry run: nothing was changed. ' : ''}${text}\n`);
      if (failure !== undefined) throw new OperatorError(failure);
    },
  };
}
