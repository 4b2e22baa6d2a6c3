/** The names of a run's keys. */
import type { Random } from './random.js';

export const KEEP_TOGETHER = 'group:*:';

/** New keys join one of their client's latest groups, so that old groups grow and new groups keep appearing. */
const [KEYS_PER_GROUP, OPEN_GROUPS] = [8, 3];

/** A plain key, one with a tag, or one under the keep-together rule. */
export function keyName(client: string, serial: number, random: Random): string {
  const group = `${client}-${Math.floor(serial / KEYS_PER_GROUP) + random.below(OPEN_GROUPS)}`;
  const plain = `${client}:${serial}`;
  return random.pick([plain, plain, `{${group}}:${serial}`, `group:${group}:${serial}`]);
}

export const shardKeyOf = (key: string): string =>
  /\{(.+?)\}/.exec(key)?.[1] ?? /^group:[^:]*:/.exec(key)?.[0] ?? key;
