import { type DestinationStream, destination, type Logger, pino, stdTimeFunctions } from 'pino';

/** A net under code that logs an options object, or an ioredis error, which carries its AUTH arguments. */
const REDACTED = [
  'password',
  '*.password',
  '*.credentials.password',
  '*.*.credentials.password',
  '*.command.args',
];

/** JSON lines, or readable ones when the output is a terminal. */
export async function createLogger(
  level: string,
  terminal: boolean = process.stdout.isTTY,
  output: DestinationStream = standardOutput(),
): Promise<Logger> {
  const options = { level, redact: REDACTED, timestamp: stdTimeFunctions.isoTime };
  if (!terminal) return pino(options, output);
  const { prettyFactory } = await import('pino-pretty');
  const prettify = prettyFactory({
    ignore: 'pid,hostname',
    singleLine: true,
    translateTime: 'SYS:HH:MM:ss.l',
  });
  return pino(options, { write: (line) => output.write(prettify(line)) });
}

function standardOutput(): DestinationStream {
  // Synchronous, so that the last lines before an exit are not lost. The bound is on lines that cannot be written.
  const stream = destination({ fd: 1, sync: true, maxLength: 1024 * 1024 });
  // A full disk or a closed terminal must not take the proxy down, and there is nowhere left to report it.
  stream.on('error', () => {});
  return stream;
}
