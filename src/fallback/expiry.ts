/** Parses the expiry arguments of SET and the EXPIRE family. Invalid arguments throw the error that Redis gives. */
import { NOT_AN_INTEGER, SYNTAX_ERROR } from '../commands/errors.js';
import type { Command } from '../commands/spec.js';
import { parseInteger } from '../resp/bytes.js';
import { ReplyError } from '../resp/encode.js';
import { NEVER } from './entry.js';

const INT64_LIMIT = 2 ** 63;

const invalidTime = ({ spec }: Command): ReplyError =>
  new ReplyError(`ERR invalid expire time in '${spec.name}' command`);

/** Returns the expiry time that an argument gives. `unit` is `ex`, `px`, `exat` or `pxat`. */
function deadlineOf(command: Command, index: number, unit: string, now: number, min: number): number {
  const amount = parseInteger(command.frame.text(index));
  if (amount === undefined) throw new ReplyError(NOT_AN_INTEGER);
  const deadline = amount * (unit.startsWith('p') ? 1 : 1000) + (unit.endsWith('at') ? 0 : now);
  if (amount < min || Math.abs(deadline) >= INT64_LIMIT) throw invalidTime(command);
  // The deadline is capped where numbers stop being exact, some 285,000 years from now.
  return Math.min(deadline, Number.MAX_SAFE_INTEGER);
}

export interface SetRequest {
  /** The index of the value among the arguments. */
  readonly valueIndex: number;
  /** Undefined for KEEPTTL. */
  readonly expiresAt: number | undefined;
  /** Whether the command has NX, XX or GET. */
  readonly conditional: boolean;
}

/** Parses SET, SETEX or PSETEX. */
export function parseSet(command: Command, now: number): SetRequest {
  const { spec, frame } = command;
  if (spec.name !== 'set') {
    const expiresAt = deadlineOf(command, 2, spec.name === 'setex' ? 'ex' : 'px', now, 1);
    return { valueIndex: 3, expiresAt, conditional: false };
  }
  let conditional = false;
  let unit: string | undefined;
  let index = 0;
  for (let i = 3; i < frame.count; i++) {
    const word = frame.word(i);
    if (word === 'nx' || word === 'xx' || word === 'get') {
      conditional = true;
      continue;
    }
    const fits = word === 'keepttl' || (/^[ep]x(at)?$/.test(word) && ++i < frame.count);
    if (!fits || (unit ?? word) !== word) throw new ReplyError(SYNTAX_ERROR);
    unit = word;
    index = i;
  }
  if (unit === 'keepttl') return { valueIndex: 2, expiresAt: undefined, conditional };
  return {
    valueIndex: 2,
    expiresAt: unit === undefined ? NEVER : deadlineOf(command, index, unit, now, 1),
    conditional,
  };
}

export interface ExpireRequest {
  readonly expiresAt: number;
  /** Whether the NX, XX, GT and LT options allow the `current` expiry to be replaced. */
  replaces(current: number): boolean;
}

const EXPIRE_UNITS: Readonly<Record<string, string>> = {
  expire: 'ex',
  pexpire: 'px',
  expireat: 'exat',
  pexpireat: 'pxat',
};

const EXPIRE_FAMILY = new Set([...Object.keys(EXPIRE_UNITS), 'persist']);

export const changesExpiry = ({ spec }: Command): boolean => EXPIRE_FAMILY.has(spec.name);

/** Parses EXPIRE, PEXPIRE, EXPIREAT, PEXPIREAT or PERSIST. */
export function parseExpire(command: Command, now: number): ExpireRequest {
  const { spec, frame } = command;
  const unit = EXPIRE_UNITS[spec.name];
  if (unit === undefined) return { expiresAt: NEVER, replaces: (current) => current !== NEVER };

  const options = new Set<string>();
  for (let i = 3; i < frame.count; i++) {
    if (!/^(nx|xx|gt|lt)$/.test(frame.word(i)))
      throw new ReplyError(`ERR Unsupported option ${frame.text(i)}`);
    options.add(frame.word(i));
  }
  if (options.has('nx') && options.size > 1)
    throw new ReplyError('ERR NX and XX, GT or LT options at the same time are not compatible');
  if (options.has('gt') && options.has('lt'))
    throw new ReplyError('ERR GT and LT options at the same time are not compatible');

  const expiresAt = deadlineOf(command, 2, unit, now, -NEVER);
  return {
    expiresAt,
    replaces: (current) =>
      !(options.has('nx') && current !== NEVER) &&
      !(options.has('xx') && current === NEVER) &&
      !(options.has('gt') && expiresAt <= current) &&
      !(options.has('lt') && expiresAt >= current),
  };
}
