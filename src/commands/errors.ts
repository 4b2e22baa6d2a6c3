/** Redis's error texts for commands that it rejects without running them. Clients match on these texts. */
import type { RequestFrame } from '../resp/request-frame.js';
import type { CommandTable } from './table.js';

const MAX_QUOTED_BYTES = 128;

export const SYNTAX_ERROR = 'ERR syntax error';
export const NOT_AN_INTEGER = 'ERR value is not an integer or out of range';

/** Returns an argument as Redis prints it in an error: cut to `length`, and ending at the first zero byte. */
function clipped(frame: RequestFrame, index: number, length: number): string {
  return frame.arg(index).toString('latin1', 0, length).split('\0')[0] as string;
}

export function unknownCommand(table: CommandTable, frame: RequestFrame): string {
  const container = table.findContainer(frame);
  if (container !== undefined) {
    return `ERR unknown subcommand '${clipped(frame, 1, MAX_QUOTED_BYTES)}'. Try ${container.name.toUpperCase()} HELP.`;
  }
  const unknown = `ERR unknown command '${clipped(frame, 0, MAX_QUOTED_BYTES)}'`;
  // AUTH and HELLO are unknown where `rename-command` has removed them. Their arguments hold a password.
  if (frame.word(0) === 'auth' || frame.word(0) === 'hello') return unknown;
  let args = '';
  for (let i = 1; i < frame.count && args.length < MAX_QUOTED_BYTES; i++) {
    args += `'${clipped(frame, i, MAX_QUOTED_BYTES - args.length)}' `;
  }
  return `${unknown}, with args beginning with: ${args}`;
}

export const wrongArity = (name: string): string => `ERR wrong number of arguments for '${name}' command`;
