import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../../common/errors.js';

export interface UntilOptions {
  /** The timeout in milliseconds. The default is 15 seconds. */
  readonly timeout?: number | undefined;
  /** Completes the sentence "Timed out waiting for ...". */
  readonly what?: string | undefined;
}

type Falsy = false | 0 | '' | null | undefined;

const INTERVAL_MS = 20;

/**
 * Polls until `condition` returns a truthy value, and returns that value. An exception counts as "not yet", and the
 * last error becomes part of the timeout's message. The deadline also applies to a condition that hangs.
 */
export async function until<T>(
  condition: () => T | Falsy | Promise<T | Falsy>,
  { timeout = 15_000, what = String(condition) }: UntilOptions = {},
): Promise<T> {
  let expired = false;
  let timer: NodeJS.Timeout | undefined;
  const deadline = new Promise<undefined>((resolve) => {
    timer = setTimeout(() => {
      expired = true;
      resolve(undefined);
    }, timeout);
  });
  let cause: unknown;
  while (!expired) {
    try {
      const value = await Promise.race([condition(), deadline]);
      if (value) {
        clearTimeout(timer);
        return value;
      }
      if (!expired) cause = undefined;
    } catch (error) {
      cause = error;
    }
    await sleep(INTERVAL_MS);
  }
  const reason = cause === undefined ? '' : `: ${messageOf(cause)}`;
  throw new Error(`Timed out after ${timeout} ms waiting for ${what}${reason}`, { cause });
}
