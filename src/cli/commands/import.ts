import type { ServerAccess } from '../../common/access.js';
import { OperatorError } from '../../common/errors.js';
import { formatBytes } from '../../common/format-bytes.js';
import { connectionOptions } from '../../settings/connection-options.js';
import type { Environment } from '../../settings/environment.js';
import { localOptions, shardingOptions } from '../../settings/proxy-options.js';
import { CONNECTION_SETTINGS, SCHEMA } from '../../settings/schema.js';
import { type Entry, parseValue, Settings } from '../../settings/settings.js';
import { readTextFile } from '../../settings/text-file.js';
import { secret, serverAddress, yesOrNo } from '../../settings/value-types.js';
import type {
  ExistingKeyPolicy,
  ImportOptions,
  ImportResult,
  Lag,
  Reporter,
} from '../../tools/import/options.js';
import { type Flag, type FlagOptions, type Flags, flagText } from '../flags.js';
import { counted, formatCount, ProgressDisplay } from '../progress.js';
import { type AdminContext, adminCommand, COPY_FLAGS, modeOf, type Outcome } from './admin.js';
import type { Command } from './command.js';

const SOURCES = ['rdb', 'redis-conf', 'replicaof'] as const;
const TERMINAL_STATUS_MS = 100;
const FILE_STATUS_MS = 2000;

/** Each redis-* setting has a source-* counterpart, a flag and environment variable of this command only. */
const SOURCE_SETTINGS = CONNECTION_SETTINGS.filter((name) => name.startsWith('redis-')).map((name) => {
  const flag = name.replace('redis', 'source');
  return {
    name,
    flag,
    variable: `KEYFERRY_${flag.toUpperCase().replaceAll('-', '_')}`,
    type: SCHEMA[name].type,
  };
});

const FLAGS: FlagOptions = {
  rdb: { value: 'FILE', help: 'Import this RDB file, which is only read.' },
  'redis-conf': { value: 'FILE', help: 'Import the dump that dir and dbfilename name in this redis.conf.' },
  replicaof: {
    value: 'HOST:PORT',
    help: 'Copy a live server, and follow its writes until SIGINT or SIGTERM.',
  },
  replace: { help: 'Overwrite keys that already exist in the buckets.' },
  'skip-existing': {
    help: 'Leave keys that already exist in the buckets as they are.',
  },
  ...COPY_FLAGS,
  ...Object.fromEntries(
    SOURCE_SETTINGS.map(({ name, flag, variable, type }): [string, Flag] => [
      flag,
      {
        value: type === yesOrNo ? '[yes|no]' : type.placeholder,
        valueIsOptional: type === yesOrNo,
        help: `The same as --${name}, but for the source. It can also be given as ${variable}.`,
        defaultValue: SCHEMA[name].defaultValue,
        section: 'Access to the source of --replicaof',
      },
    ]),
  ),
};

function sourceAccess(flags: Flags, environment: Environment): ServerAccess {
  const fromVariables = SOURCE_SETTINGS.flatMap(({ name, variable, type }): Entry[] => {
    const text = environment[variable];
    return text
      ? [{ name, text: type === secret ? text.replace(/[\r\n]+$/, '') : text.trim(), origin: variable }]
      : [];
  });
  const fromFlags = SOURCE_SETTINGS.flatMap(({ name, flag, type }): Entry[] => {
    const text = flagText(flags, flag);
    return text === undefined
      ? []
      : [{ name, text: type === yesOrNo ? text || 'yes' : text, origin: `--${flag}` }];
  });
  try {
    return connectionOptions(new Settings([fromVariables, fromFlags])).redisAccess;
  } catch (error) {
    if (!(error instanceof OperatorError)) throw error;
    throw new OperatorError(error.message.replace(/(?<= )redis-(?=password|tls)/g, 'source-'));
  }
}

function existingOf(flags: Flags): ExistingKeyPolicy {
  if (flags.replace && flags['skip-existing'])
    throw new OperatorError('give either --replace or --skip-existing, not both');
  if (flags.replace) return 'replace';
  return flags['skip-existing'] ? 'skip' : 'stop';
}

/** Shows an import's progress on standard error: a bar for each phase, then the lag, and notes in between. */
class ImportDisplay implements Reporter {
  private bar: { readonly what: string; readonly display: ProgressDisplay } | undefined;
  private statusIsOpen = false;
  private statusText = '';
  private statusAt = Number.NEGATIVE_INFINITY;

  constructor(private readonly stderr: (text: string) => void) {}

  progress(progress: Parameters<Reporter['progress']>[0]): void {
    const { what, done, total } = progress;
    if (total === 0) {
      if (done > 0) this.status(`${formatCount(done)} ${what}`);
    } else if (this.bar?.what === what) {
      this.bar.display.show(progress);
    } else {
      // The first report of a phase only starts the clock for its rate.
      this.clear();
      this.bar = { what, display: new ProgressDisplay(this.stderr) };
    }
  }

  lag({ bytes, ms, linked, commands }: Lag): void {
    const lag = linked ? `${formatBytes(bytes)}, ${(ms / 1000).toFixed(1)} s` : 'unknown, the link is down';
    this.status(`Lag: ${lag}. ${counted(commands, 'write')} applied.`);
  }

  note(text: string): void {
    this.clear();
    this.stderr(`${text}\n`);
  }

  clear(): void {
    this.bar?.display.clear();
    this.bar = undefined;
    if (this.statusIsOpen) this.stderr('\r\x1b[K');
    this.statusIsOpen = false;
    this.statusText = '';
    this.statusAt = Number.NEGATIVE_INFINITY;
  }

  /** Shows a status line. On a terminal the line is rewritten; otherwise changes are printed at intervals. */
  private status(text: string): void {
    const { isTTY } = process.stderr;
    const now = performance.now();
    if (text === this.statusText || now - this.statusAt < (isTTY ? TERMINAL_STATUS_MS : FILE_STATUS_MS))
      return;
    this.stderr(isTTY ? `\r\x1b[K${text}` : `${text}\n`);
    this.statusIsOpen = isTTY;
    this.statusText = text;
    this.statusAt = now;
  }
}

function optionsOf({ flags, settings, admin, job }: AdminContext, report: Reporter): ImportOptions {
  const sharding = shardingOptions(settings, modeOf(settings));
  const proxy = { ...localOptions(settings, admin.log), ...admin, sharding };
  const { dryRun, allowEviction, rate, signal = new AbortController().signal } = job();
  return { proxy, existing: existingOf(flags), dryRun, allowEviction, rate, signal, report };
}

async function runImport(
  context: AdminContext,
  environment: Environment,
  report: Reporter,
): Promise<ImportResult> {
  const { flags } = context;
  const [source, another] = SOURCES.filter((name) => flagText(flags, name) !== undefined);
  if (source === undefined || another !== undefined)
    throw new OperatorError('give one of --rdb FILE, --redis-conf FILE and --replicaof HOST:PORT');
  const text = flagText(flags, source) ?? '';
  if (text === '') throw new OperatorError(`--${source}: needs a value`);

  if (source === 'replicaof') {
    // An address written as a URL may carry a password.
    const address = parseValue(serverAddress, text, { origin: '--replicaof', hidden: text.includes('@') });
    const access = sourceAccess(flags, environment);
    const { importLive } = await import('../../tools/import/live/live-import.js');
    return importLive({ address, access }, optionsOf(context, report));
  }

  const unused = SOURCE_SETTINGS.find(({ flag }) => flagText(flags, flag) !== undefined);
  if (unused !== undefined) throw new OperatorError(`--${unused.flag} is for --replicaof`);
  let path = text;
  if (source === 'redis-conf') {
    const dump = (await import('../../tools/import/redis-conf.js')).findDump(text, readTextFile);
    path = dump.path;
    report.note(`The dump is ${path}.`);
    if (dump.appendOnly)
      report.note(
        'That server has appendonly on, so its dump may be old. Run BGSAVE first, or use --replicaof.',
      );
  }
  return (await import('../../tools/import/from-dump.js')).importDump(path, optionsOf(context, report));
}

function outcomeOf(result: ImportResult, dryRun: boolean): Outcome {
  const { keys, libraries, commands, skipped, expired, complete } = result;
  const functions =
    libraries > 0 ? ` and ${counted(libraries, 'function library', 'function libraries')}` : '';
  const sentences = [
    `${dryRun ? 'It would import' : 'Imported'} ${counted(keys, 'key')}${functions}.`,
    commands > 0 && `Followed ${counted(commands, 'write')}.`,
    skipped > 0 && `Skipped ${counted(skipped, 'existing key')}.`,
    expired > 0 && `Left out ${counted(expired, 'expired key')}.`,
  ];
  const failure = 'stopped before the snapshot was in, so the target has only a part of it';
  return { result, text: sentences.filter(Boolean).join(' '), failure: complete ? undefined : failure };
}

/**
 * Builds the command with the full environment. The KEYFERRY_SOURCE_* variables are not settings, so they are
 * passed here and hidden from the settings.
 */
function commandWith(environment: Environment, screen: ImportDisplay): Command {
  return adminCommand({
    usage: 'import',
    summary: 'Copy the keys of a single Redis into the buckets',
    description:
      'Copies the keys and function libraries of one Redis into the buckets, from a dump or from the live server. Give one of --rdb, --redis-conf and --replicaof. No proxy needs to run, but redis-server must be on the PATH.',
    options: FLAGS,
    async run(context) {
      const result = await runImport(context, environment, screen).finally(() => screen.clear());
      return outcomeOf(result, context.flags['dry-run'] === true);
    },
  });
}

export const importCommand: Command = {
  ...commandWith({}, new ImportDisplay(() => {})),
  run(flags, { environment, stdout, stderr }) {
    const screen = new ImportDisplay(stderr);
    const shared = Object.entries(environment).filter(
      ([name]) => !SOURCE_SETTINGS.some(({ variable }) => variable === name),
    );
    return commandWith(environment, screen).run(flags, {
      environment: Object.fromEntries(shared),
      stdout,
      stderr: (text) => screen.note(text.trimEnd()),
    });
  },
};
