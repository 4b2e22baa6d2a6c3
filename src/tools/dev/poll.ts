import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../../common/errors.js';

export interface UntilOptions {
  /** Milliseconds; 15 seconds when missing. */
  readonly timeout?: number | undefined;
  /** Completes the sentence "Timed out waiting for ...". */
  readonly what?: string | undefined;
}

type Falsy = false | 0 | '' | null | undefined;

const INTERVAL_MS = 20;

/**
 * Polls until `condition` gives a truthy value, and returns that. Throwing counts as "not yet", and the
 * last error is part of the message on a timeout. The deadline holds for a condition that hangs, too.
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
