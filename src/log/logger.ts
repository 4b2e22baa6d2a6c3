import { type DestinationStream, type Logger, type LoggerOptions, pino, stdTimeFunctions } from 'pino';
import { LogOutput } from './log-output.js';
import { RepeatLimit } from './repeat-limit.js';

const outputs = new WeakMap<Logger, DestinationStream>();

/** Fields that are hidden in case code logs an options object, or an ioredis error with its AUTH arguments. */
const REDACTED = [
  'password',
  '*.password',
  '*.credentials.password',
  '*.*.credentials.password',
  '*.command.args',
];

/** Creates a logger that writes JSON lines, or human-readable lines when the output is a terminal. */
export async function createLogger(
  level: string,
  terminal: boolean = process.stdout.isTTY,
  destination: DestinationStream | undefined = undefined,
): Promise<Logger> {
  const repeats = new RepeatLimit((repeated, lines) =>
    log.warn({ repeated, lines }, 'left out repeated lines'),
  );
  const options: LoggerOptions = {
    level,
    redact: REDACTED,
    timestamp: stdTimeFunctions.isoTime,
    hooks: {
      logMethod(args, method) {
        const message = args.find((arg) => typeof arg === 'string') ?? '';
        // At the debug level, repeated lines are not limited.
        if (this.isLevelEnabled('debug') || repeats.allows(message)) method.apply(this, args);
      },
    },
  };
  const output =
    destination ??
    new LogOutput(process.stdout, (lines) =>
      log.error({ lines }, 'dropped log lines that were not read in time'),
    );
  const formatted = terminal ? await readable(output) : output;
  const log: Logger = pino(options, formatted);
  outputs.set(log, formatted);
  return log;
}

/** Writes another process's JSON log line to this logger's output, in this logger's format. */
export function relayLine(log: Logger, line: string): void {
  outputs.get(log)?.write(`${line}\n`);
}

async function readable(output: DestinationStream): Promise<DestinationStream> {
  const { prettyFactory } = await import('pino-pretty');
  const prettify = prettyFactory({
    ignore: 'pid,hostname',
    singleLine: true,
    translateTime: 'SYS:HH:MM:ss.l',
  });
  return { write: (line) => output.write(prettify(line)) };
}
