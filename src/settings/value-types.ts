import { isIPv6 } from 'node:net';
import { resolve } from 'node:path';
import type { Address, ListenAddress } from '../common/address.js';
import { unescapeBytes } from '../common/key-text.js';
import { closeMatch } from './suggest.js';

/**
 * A parse error that says what was expected. It never quotes the value, because only the caller knows whether
 * the value is secret.
 */
export class BadValue extends Error {}

export interface ValueType<T> {
  /** The name of the value in --help. */
  readonly placeholder: string;
  /** Parses the text, or throws BadValue. Relative paths start at `folder`, or else at the working directory. */
  parse(text: string, folder?: string): T;
}

export const KB: number = 1024;
export const MB: number = 1024 * KB;
export const GB: number = 1024 * MB;

/** Node fires a longer timer at once. */
const MAX_TIMER_MS = 2 ** 31 - 1;
/** The system truncates a longer path, and the socket then appears under another name. */
const MAX_SOCKET_PATH_BYTES = process.platform === 'linux' ? 107 : 103;

const DURATION_UNITS = new Map(Object.entries({ ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 }));
/** As in redis.conf, `k` is 1000 and `kb` is 1024. */
const SIZE_UNITS = new Map(
  Object.entries({ '': 1, b: 1, k: 1e3, m: 1e6, g: 1e9, kb: KB, mb: MB, gb: GB, kib: KB, mib: MB, gib: GB }),
);

export const YES_OR_NO: RegExp = /^(?:(yes|true|on|1)|no|false|off|0)$/i;

export const yesOrNo: ValueType<boolean> = {
  placeholder: 'yes|no',
  parse(text) {
    const match = YES_OR_NO.exec(text);
    if (!match) throw new BadValue('expected yes or no');
    return match[1] !== undefined;
  },
};

export const yesNoOrAuto: ValueType<boolean | 'auto'> = {
  placeholder: 'yes|no|auto',
  parse(text) {
    if (text.toLowerCase() === 'auto') return 'auto';
    if (!YES_OR_NO.test(text)) throw new BadValue('expected yes, no or auto');
    return yesOrNo.parse(text);
  },
};

/** A keep-together rule, as a latin1 string. */
export const keyPrefix: ValueType<string> = {
  placeholder: 'PREFIX',
  parse(text) {
    const prefix = unescapeBytes(text).toString('latin1');
    if (prefix === '' || prefix.length > 200) throw new BadValue('expected a key prefix of 1 to 200 bytes');
    if (prefix.includes('**')) throw new BadValue('expected some text between two *');
    if (/^["']|\s/.test(text))
      throw new BadValue('expected a prefix with no quotes or spaces; write such a byte as \\xNN');
    return prefix;
  },
};

export const secret: ValueType<string> = { placeholder: 'PASSWORD', parse: (text) => text };

export const keyText: ValueType<string> = {
  placeholder: 'TEXT',
  parse(text) {
    if (text === '') throw new BadValue('expected some text');
    return text;
  },
};

export const name: ValueType<string> = {
  placeholder: 'NAME',
  parse(text) {
    if (!/^[^\s\p{Cc}]+$/u.test(text)) throw new BadValue('expected one name, with no spaces');
    return text;
  },
};

export const file: ValueType<string> = {
  placeholder: 'FILE',
  parse: (text, folder) => (folder === undefined ? text : resolve(folder, text)),
};

export const folder: ValueType<string> = { ...file, placeholder: 'DIR' };

export const delimiters: ValueType<string> = {
  placeholder: 'PAIR',
  parse(text) {
    if (!/^[!-~]{2}$/.test(text)) throw new BadValue('expected two ASCII characters, such as {} or <>');
    return text;
  },
};

export function oneOf<const T extends string>(...choices: T[]): ValueType<T> {
  return {
    placeholder: choices.join('|'),
    parse(text) {
      const choice = choices.find((candidate) => candidate === text.toLowerCase());
      if (choice !== undefined) return choice;
      const near = closeMatch(text, choices);
      throw new BadValue(`expected one of ${choices.join(', ')}${near ? `; did you mean ${near}?` : ''}`);
    },
  };
}

export function count(min: number, max: number): ValueType<number> {
  return {
    placeholder: 'N',
    parse(text) {
      const value = /^\d+$/.test(text) ? Number(text) : Number.NaN;
      if (value >= min && value <= max) return value;
      throw new BadValue(`expected a whole number from ${min} to ${max}, in digits only`);
    },
  };
}

function withUnit(text: string, units: ReadonlyMap<string, number>): number | undefined {
  const match = /^(\d+(?:\.\d+)?)\s*([a-z]*)$/.exec(text.toLowerCase());
  const factor = match ? units.get(match[2] ?? '') : undefined;
  if (!match || factor === undefined) return undefined;
  const amount = Number(match[1]);
  // A decimal point is refused for the smallest unit: in 65.536 bytes, it was meant as a thousands separator.
  return factor === 1 && match[1]?.includes('.') ? undefined : Math.round(amount * factor);
}

/** A key's time to live in milliseconds. Redis counts it down, so it may exceed the longest Node timer. */
export const lifetime: ValueType<number> = {
  placeholder: 'DURATION',
  parse(text) {
    const value = text === '0' ? 0 : withUnit(text, DURATION_UNITS);
    if (value === undefined) throw new BadValue('expected a duration with a unit, such as 500ms, 10s or 2m');
    if (!Number.isSafeInteger(value)) throw new BadValue('expected a shorter duration');
    return value;
  },
};

/** A duration in milliseconds that fits a Node timer. */
export const duration: ValueType<number> = {
  placeholder: 'DURATION',
  parse(text) {
    const value = lifetime.parse(text);
    if (value > MAX_TIMER_MS) throw new BadValue('expected at most 24d');
    return value;
  },
};

/** Returns the type of a size in bytes. */
export function size(maxGb?: number): ValueType<number> {
  return {
    placeholder: 'SIZE',
    parse(text) {
      const value = withUnit(text, SIZE_UNITS);
      if (value === undefined || !Number.isSafeInteger(value)) {
        throw new BadValue('expected a size, such as 4096, 64kb or 1gb');
      }
      if (value < 1) throw new BadValue('expected at least 1 byte');
      if (maxGb !== undefined && value > maxGb * GB) throw new BadValue(`expected at most ${maxGb}gb`);
      return value;
    },
  };
}

export const sizeOrAuto: ValueType<number | 'auto'> = {
  placeholder: 'SIZE|auto',
  parse: (text) => (text.toLowerCase() === 'auto' ? 'auto' : size().parse(text)),
};

export const workerCount: ValueType<number | 'auto'> = {
  placeholder: 'N|auto',
  parse: (text) => (text.toLowerCase() === 'auto' ? 'auto' : count(1, 256).parse(text)),
};

export const hostName: ValueType<string> = {
  placeholder: 'HOST',
  parse(text) {
    if (!/^[\w.-]+$/.test(text)) throw new BadValue('expected a host name, with no scheme, port or wildcard');
    return text;
  },
};

function hostAndPort(text: string, minPort: number, forms: string): Address {
  const match = /^(?:\[([^\]]+)\]|([\w.-]*)):(\d+)$/.exec(text);
  if (!match || (match[1] !== undefined && !isIPv6(match[1]))) throw new BadValue(`expected ${forms}`);
  const port = Number(match[3]);
  if (port < minPort || port > 65535) throw new BadValue(`expected a port from ${minPort} to 65535`);
  return { host: match[1] ?? match[2] ?? '', port };
}

export const serverAddress: ValueType<Address> = {
  placeholder: 'HOST:PORT',
  parse(text) {
    const { host, port } = hostAndPort(text, 1, 'host:port or [IPv6]:port');
    // An address with no host means this machine, as in breadis.
    return { host: host || '127.0.0.1', port };
  },
};

export const listenAddress: ValueType<ListenAddress> = {
  placeholder: 'ADDRESS',
  parse(text, folder) {
    // A URL has slashes too, and must not become a socket file.
    if (text.includes(':/') || !(text.includes('/') || text.endsWith('.sock'))) {
      return hostAndPort(text, 0, 'host:port, :port, [IPv6]:port or the path of a Unix socket');
    }
    const path = file.parse(text, folder);
    if (Buffer.byteLength(path) > MAX_SOCKET_PATH_BYTES) {
      throw new BadValue(`expected a socket path of at most ${MAX_SOCKET_PATH_BYTES} bytes`);
    }
    return { path };
  },
};
