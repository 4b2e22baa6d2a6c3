/**
 * Finds the undeclared keys of a script that are outside the user's ACL patterns. Redis starts such a script, and
 * refuses only its call on that key. The script cannot see the key, so the proxy neither places nor moves it.
 */
import { type Command, keysOf } from '../commands/spec.js';
import { knownHomes } from '../routing/choose.js';
import { CommandPermit, commandsOf } from '../session/rights/permit.js';
import { isAboutKeys } from '../session/rights/questions.js';
import type { ProxySession } from './context.js';

async function isForbidden(session: ProxySession, key: Buffer): Promise<boolean> {
  let isKeyRefused = false;
  for (const command of commandsOf(session, ['EXISTS', key], ['GET', key], ['DEL', key])) {
    const [refusal] = await new CommandPermit(session, [command]).refusals();
    if (refusal === undefined) return false;
    isKeyRefused ||= isAboutKeys(refusal);
  }
  return isKeyRefused;
}

/** Returns the undeclared keys that would be placed or moved, beyond what the declared keys alone would cause. */
function keysToCheck(session: ProxySession, command: Command): Buffer[] {
  const { router } = session.context;
  const undeclared = router.scripts?.undeclaredKeys(command) ?? [];
  if (undeclared.length === 0 || session.rights.allowsAll(command.spec)) return [];
  const declared = keysOf(command);
  const shardKeys = new Set(declared.map((key) => router.shardKey(key).toString('latin1')));
  const others = undeclared.filter((key) => !shardKeys.has(router.shardKey(key).toString('latin1')));
  const [home] = knownHomes(router, [...declared, ...others].slice(0, 1));
  return others.filter((key) => home === undefined || router.find(key, 0, key.length) !== home);
}

/** Sets `forbiddenKeys` on commands whose scripts have been analysed. Returns a promise when Redis must be asked. */
export function findForbiddenKeys(
  session: ProxySession,
  commands: readonly Command[],
): Promise<void> | undefined {
  const asked: Promise<unknown>[] = [];
  for (const command of commands) {
    const keys = command.spec.runsScript ? keysToCheck(session, command) : [];
    if (keys.length === 0) continue;
    const verdicts = Promise.all(keys.map((key) => isForbidden(session, key)));
    asked.push(
      verdicts.then((all) => {
        command.forbiddenKeys = keys.filter((_, i) => all[i]);
      }),
    );
  }
  return asked.length === 0 ? undefined : Promise.all(asked).then(() => {});
}

export function withoutForbidden(command: Command, keys: readonly Buffer[]): readonly Buffer[] {
  const { forbiddenKeys } = command;
  return forbiddenKeys === undefined
    ? keys
    : keys.filter((key) => !forbiddenKeys.some((it) => it.equals(key)));
}
